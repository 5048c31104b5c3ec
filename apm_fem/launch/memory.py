"""Refuses a size that cannot fit, before anything is allocated."""

import os
import resource
from pathlib import Path

from apm_fem.errors import require

_GROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_memory(needed: float, what: str, cure: str) -> None:
    available = available_bytes()
    require(
        needed <= available,
        f"{what} would need about {needed / 1e9:,.1f} GB of memory, but this machine has "
        f"{available / 1e9:,.1f} GB. {cure}",
    )


def available_bytes() -> float:
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for path in map(Path, _GROUP_LIMITS):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limit for limit in limits if limit > 0)
