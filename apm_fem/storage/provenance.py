"""This module reports the versions of this package and of what it runs on."""

import hashlib
import platform
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import apm_fem
from apm_fem.errors import InputError
from apm_fem.launch.environment import cache_folder, usable_cores
from apm_fem.launch.mpiexec import mpiexec
from apm_fem.launch.threads import threads_per_rank

_PACKAGES = ("numpy", "scipy", "gmsh", "numba", "mpi4py", "fenics-ffcx", "fenics-ufl")


@cache
def _source_digest() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(apm_fem.__file__).parent.rglob("*")):
        if path.suffix in (".py", ".c", ".h"):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


def versions() -> dict[str, str | None]:
    """Return the versions in use. "source" is a digest that also tells edited copies apart."""
    return {
        "apm_fem": apm_fem.__version__,
        "source": _source_digest(),
        "python": platform.python_version(),
        **{name: _installed(name) for name in _PACKAGES},
    }


def code_name(recorded: dict[str, Any] | None = None) -> str:
    """Return the name of the code that has these recorded versions, or else of this code."""
    known = recorded or {"apm_fem": apm_fem.__version__, "source": _source_digest()}
    return f"apm_fem {known['apm_fem']}, source {known.get('source')}"


@cache
def _installed(name: str) -> str | None:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return None


def installation() -> dict[str, Any]:
    """Return what is installed, and how it runs in parallel."""
    report: dict[str, Any] = versions()
    try:
        from apm_fem.fem import backend

        report |= backend.versions() | {"ranks": backend.MPI.COMM_WORLD.size}
    except (InputError, ImportError) as error:
        report |= {"dolfinx": None, "problem": str(error)}
    return report | {
        "mpiexec": mpiexec(),
        "threads_per_rank": threads_per_rank(),
        "cores": usable_cores(),
        "cache": str(cache_folder()),
    }
