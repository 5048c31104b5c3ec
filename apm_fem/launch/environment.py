"""This module reports the resources of this process: cores, memory, file systems and a cache."""

import os
import re
import resource
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from apm_fem.errors import require

_PROC_SELF = Path("/proc/self")


def usable_cores() -> int:
    """Return the number of cores on which this process may run."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Mount(NamedTuple):
    """A `Mount` shows the folder `root` of a file system at the path `point`."""

    point: Path
    root: Path
    kind: str
    options: set[str]


def mounts() -> list[Mount]:
    """Return the mounts in the order in which they were made. Outside Linux the list is empty."""

    def path(text: str) -> Path:
        return Path(re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), text))

    found = []
    for line in proc_self_lines("mountinfo"):
        mount, system = (half.split(" ") for half in line.split(" - ", 1))
        found.append(Mount(path(mount[4]), path(mount[3]), system[0], set(system[2].split(","))))
    return found


def proc_self_lines(name: str) -> list[str]:
    """Return the lines of a file in /proc/self, or none if it cannot be read."""
    try:
        return os.fsdecode((_PROC_SELF / name).read_bytes()).split("\n")[:-1]
    except OSError:
        return []


@cache
def cache_folder() -> Path:
    """Return the folder for compiled code: the user's cache, or a temporary one if that fails."""
    folder = Path(
        os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "apm_fem"
    ).absolute()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return private_folder()
    return folder


def private_folder() -> Path:
    """Return a temporary folder that lasts as long as this process."""
    return Path(_temporary_folder().name)


@cache
def _temporary_folder() -> "tempfile.TemporaryDirectory[str]":
    return tempfile.TemporaryDirectory(prefix="apm_fem-")


def worker_count(asked: int | None, ranks: int) -> int:
    """Return the number of threads per rank. The default is all cores for one rank, or else 1."""
    return asked or (usable_cores() if ranks == 1 else 1)


def require_memory(needed: float, what: str, advice: str) -> None:
    """Refuse work that needs more bytes than are available, before anything is allocated.

    `what` names the work in the message, and `advice` says how to make it smaller.
    """
    available = available_bytes()
    require(
        needed <= available,
        f"{what} would need about {needed / 1e9:,.1f} GB of memory, but this machine has "
        f"{available / 1e9:,.1f} GB for this job. {advice}",
    )


def available_bytes() -> float:
    """Return the least of the physical memory, the address-space limit and the cgroup limits."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for path in _cgroup_limit_files():
        with suppress(OSError, ValueError):  # no such file, or "max"
            limits.append(int(path.read_text()))
    return min(limit for limit in limits if limit > 0)


def _cgroup_limit_files() -> Iterator[Path]:
    """Yield the memory limit files of this process's cgroup and of all its ancestors.

    Slurm's --mem is in one of them.
    """
    for line in proc_self_lines("cgroup"):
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
