"""This module reports the resources of this process: cores, memory, file systems and a cache."""

import math
import os
import re
import resource
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from apm_fem.errors import require

_PROC_SELF = Path("/proc/self")


def usable_cores() -> int:
    """Return the number of cores that this process's affinity and CPU quota let it keep busy."""
    has_affinity = hasattr(os, "sched_getaffinity")
    limits = [len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1]
    for folder in _cgroup_folders("cpu"):
        for names in ["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]:
            with suppress(OSError, ValueError):  # no such file, or "max"
                quota, period = " ".join((folder / name).read_text() for name in names).split()
                limits.append(math.ceil(int(quota) / int(period)))
    return min(limit for limit in limits if limit > 0)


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
    try:
        cache_home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = Path(cache_home, "apm_fem").absolute()
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):  # The account may have no home at all.
        return private_folder()
    return folder


@contextmanager
def usable_home() -> Iterator[None]:
    """Lend an empty home meanwhile to an account that cannot look for settings in its own.

    DOLFINx and FFCx pass over a missing file of options, but fail on any other error.
    """
    names = ("HOME", "XDG_CONFIG_HOME")
    before = {}
    try:
        os.stat(Path(os.environ.get("XDG_CONFIG_HOME", Path.home() / ".config"), "ffcx"))
    except FileNotFoundError:
        pass
    except (OSError, RuntimeError):
        cache_folder()  # This must not be chosen in the borrowed home.
        before = {name: os.environ.get(name) for name in names}
        os.environ.update(dict.fromkeys(names, str(private_folder())))
    try:
        yield
    finally:
        for name, value in before.items():
            os.environ.pop(name) if value is None else os.environ.update({name: value})


def private_folder() -> Path:
    """Return a temporary folder that lasts as long as this process."""
    return Path(_temporary_folder().name)


@cache
def _temporary_folder() -> "tempfile.TemporaryDirectory[str]":
    return tempfile.TemporaryDirectory(prefix="apm_fem-")


def worker_count(asked: int | None, ranks: int) -> int:
    """Return the number of threads per rank. The default is all cores for one rank, or else 1."""
    return asked or (usable_cores() if ranks == 1 else 1)


def require_memory(needed: float, what: str, advice: str, processes: float = 1) -> None:
    """Refuse work that needs more bytes than are available, before anything is allocated.

    The bytes are divided evenly among that many `processes` on this host. `what` names the work in
    the message, and `advice` says how to make it smaller.
    """
    available = available_bytes(processes)
    require(
        needed <= available,
        f"{what} would need about {needed / 1e9:,.1f} GB of memory, but this machine has "
        f"{available / 1e9:,.1f} GB for this job. {advice}",
    )


def available_bytes(processes: float = 1) -> float:
    """Return the least of the physical memory, the cgroup limits and the address space.

    Slurm's --mem is a cgroup limit. `ulimit -v` grants the address space to each of the processes.
    """
    limits: list[float] = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits.append(processes * resource.getrlimit(resource.RLIMIT_AS)[0])
    for folder in _cgroup_folders("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):  # no such file, or "max"
                limits.append(int((folder / name).read_text()))
    return min(limit for limit in limits if limit > 0)


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's cgroup and of all its ancestors, in either version."""
    mounted = mounts()
    for line in proc_self_lines("cgroup"):
        _, controllers, group = line.split(":", 2)
        for mount in mounted:
            is_version_1 = controller in mount.options & {*controllers.split(",")}
            if (mount.kind == "cgroup" and is_version_1) or (
                mount.kind == "cgroup2" and not controllers
            ):
                is_inside = Path(group).is_relative_to(mount.root)
                own = Path(group).relative_to(mount.root) if is_inside else Path()
                yield from (mount.point / folder for folder in (own, *own.parents))
