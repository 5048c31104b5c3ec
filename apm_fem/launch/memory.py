"""Refuses a size that cannot fit, before anything is allocated."""

import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from apm_fem.errors import require
from apm_fem.launch.environment import mounts, own_process_lines


def require_memory(needed: float, what: str, cure: str) -> None:
    available = available_bytes()
    require(
        needed <= available,
        f"{what} would need about {needed / 1e9:,.1f} GB of memory, but this machine has "
        f"{available / 1e9:,.1f} GB for this job. {cure}",
    )


def available_bytes() -> float:
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for path in _group_limits():
        with suppress(OSError, ValueError):  # no such file, or "max"
            limits.append(int(path.read_text()))
    return min(limit for limit in limits if limit > 0)


def _group_limits() -> Iterator[Path]:
    """The files of this process's cgroup and of all above it. Slurm's --mem is in one of those."""
    for line in own_process_lines("cgroup"):
        _, controllers, group = line.split(":", 2)
        for mount in mounts():
            if mount.kind == "cgroup2" and not controllers:
                name = "memory.max"
            elif mount.kind == "cgroup" and "memory" in mount.options & {*controllers.split(",")}:
                name = "memory.limit_in_bytes"
            else:
                continue
            is_inside = Path(group).is_relative_to(mount.root)
            own = Path(group).relative_to(mount.root) if is_inside else Path()
            yield from (mount.point / folder / name for folder in (own, *own.parents))
