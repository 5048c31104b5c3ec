"""The versions of this package and of what it runs on."""

import hashlib
import platform
from importlib import metadata
from pathlib import Path

import apm_fem

_PACKAGES = ("numpy", "scipy", "gmsh", "numba", "mpi4py", "fenics-ffcx", "fenics-ufl")


def versions() -> dict[str, str | None]:
    """`source` is a digest of the package's files, which also tells edited copies apart."""
    digest = hashlib.sha256()
    for path in sorted(Path(apm_fem.__file__).parent.rglob("*")):
        if path.suffix in (".py", ".c", ".h"):
            digest.update(path.read_bytes())
    return {
        "apm_fem": apm_fem.__version__,
        "source": digest.hexdigest()[:12],
        "python": platform.python_version(),
        **{name: _installed(name) for name in _PACKAGES},
    }


def _installed(name: str) -> str | None:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return None
