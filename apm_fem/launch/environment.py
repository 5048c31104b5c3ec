"""Defaults that must be in the environment before NumPy or MPI is loaded."""

import os
import re
import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

_OWN_PROCESS = Path("/proc/self")
_RANK_COUNT_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANK_VARIABLES = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK", "SLURM_PROCID")


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def launched_ranks() -> int:
    """How many processes the launcher says it started; 1 without a launcher."""
    return next((int(os.environ[name]) for name in _RANK_COUNT_VARIABLES if name in os.environ), 1)


def launched_rank() -> int:
    return next((int(os.environ[name]) for name in _RANK_VARIABLES if name in os.environ), 0)


def use_shared_memory_on_one_host() -> None:
    """Keep UCX from probing network cards that a job on one host does not need: that can crash."""
    if launched_ranks() == int(os.environ.get("MPI_LOCALNRANKS", "1")):
        os.environ.setdefault("UCX_TLS", "self,sm")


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
