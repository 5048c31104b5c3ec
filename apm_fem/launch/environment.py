"""Defaults that must be in the environment before NumPy or MPI is loaded."""

import os
import tempfile
from functools import cache
from pathlib import Path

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
        return Path(_temporary_folder().name)
    return folder


@cache
def _temporary_folder() -> "tempfile.TemporaryDirectory[str]":
    return tempfile.TemporaryDirectory(prefix="apm_fem-")
