"""What this process has around it: cores, file systems, and a place for compiled code."""

import os
import re
import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

_OWN_PROCESS = Path("/proc/self")


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Mount(NamedTuple):
    point: Path
    root: Path
    """The folder of the file system that is seen at `point`."""
    kind: str
    options: set[str]


def mounts() -> list[Mount]:
    """In the order in which they were made. Only Linux tells."""

    def path(text: str) -> Path:
        return Path(re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), text))

    found = []
    for line in own_process_lines("mountinfo"):
        place, system = (half.split(" ") for half in line.split(" - ", 1))
        found.append(Mount(path(place[4]), path(place[3]), system[0], set(system[2].split(","))))
    return found


def own_process_lines(name: str) -> list[str]:
    try:
        return os.fsdecode((_OWN_PROCESS / name).read_bytes()).split("\n")[:-1]
    except OSError:
        return []


@cache
def cache_folder() -> Path:
    """Where compiled code is kept: the user's cache, or a temporary folder if that is read-only."""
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
    """A temporary folder that lasts as long as this process."""
    return Path(_temporary_folder().name)


@cache
def _temporary_folder() -> "tempfile.TemporaryDirectory[str]":
    return tempfile.TemporaryDirectory(prefix="apm_fem-")


def worker_count(asked: int | None, ranks: int) -> int:
    """The threads on each rank: all cores, unless other ranks need them."""
    return asked or (usable_cores() if ranks == 1 else 1)
