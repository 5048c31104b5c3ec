"""Access to gmsh that neither feels nor changes anything of the caller's.

gmsh has one set of options, variables, models and views for the whole process, which cannot be
saved and put back, and it is not safe among threads. So unless it is idle and no other thread could
start it, the job goes to a child process.
"""

import ctypes
import locale
import os
import pickle
import resource
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from apm_fem.arrays import Floats, Indices
from apm_fem.domain.meshes import gmsh_job
from apm_fem.domain.region import point_text
from apm_fem.errors import InputError, require

_TRIANGLE = "Triangle 3"
# With these, a gmsh built with MPI or PETSc would join the caller's job or take its options.
_FOREIGN_VARIABLES = ("PETSC_OPTIONS", "PMI", "OMPI_", "SLURM_")


class Triangulation(NamedTuple):
    """`links` has a row for each pair of points that the file declares periodic."""

    points: Floats
    triangles: Indices
    links: Indices


def triangulation(
    content: bytes, suffix: str, *, links: Any = (), save_as: Path | None = None
) -> Triangulation:
    """Of a .geo script or a .msh file. `links` are pairs of node numbers.

    gmsh reads a private copy, because it would also run a script `<name>.opt` beside the original.
    """
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "model" + suffix), Path(folder, "saved.msh")
        source.write_bytes(content)
        job = _in_this_process if _is_free() else _in_a_child
        found = job(str(source), str(target) if save_as else None)
        if "error" in found:
            reason = found["error"].replace(str(source), "the file")
            raise InputError(f"gmsh cannot read it: {reason}")
        if save_as:
            save_as.write_bytes(target.read_bytes())
    return _checked(found, links)


def _is_free() -> bool:
    current = threading.current_thread()
    others = (thread for thread in threading.enumerate() if thread is not current)
    if current is not threading.main_thread() or not all(thread.daemon for thread in others):
        return False
    gmsh = sys.modules.get("gmsh")
    # Version 4.8 cannot say whether it is in use.
    return gmsh is None or (hasattr(gmsh, "isInitialized") and not gmsh.isInitialized())


def _in_this_process(source: str, target: str | None) -> dict[str, Any]:
    with _process_restored():
        return gmsh_job.perform(source, target)


def _in_a_child(source: str, target: str | None) -> dict[str, Any]:
    reply = Path(source).with_name("reply")
    child = subprocess.run(
        [sys.executable, "-P", gmsh_job.__file__],
        input=pickle.dumps((sys.path, source, target, str(reply))),
        env={k: v for k, v in os.environ.items() if not k.startswith(_FOREIGN_VARIABLES)},
        capture_output=True,
    )
    if child.returncode:
        last_words = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise InputError(f"gmsh failed with the exit code {child.returncode}. {last_words}")
    return pickle.loads(reply.read_bytes())


@contextmanager
def _process_restored() -> Iterator[None]:
    """Starting gmsh sets the locale, lifts the stack's limit and extends two search paths.

    The PETSc inside it reads PETSC_OPTIONS, and resets signal handlers behind Python's back.
    """
    sigaction = ctypes.CDLL(None).sigaction
    handlers = {number: ctypes.create_string_buffer(512) for number in range(1, signal.NSIG)}
    handlers = {int(n): old for n, old in handlers.items() if sigaction(n, None, old) == 0}
    language, stack = locale.setlocale(locale.LC_ALL), resource.getrlimit(resource.RLIMIT_STACK)
    os.unsetenv("PETSC_OPTIONS")
    try:
        yield
    finally:
        for number, handler in handlers.items():
            sigaction(number, handler, None)
        locale.setlocale(locale.LC_ALL, language)
        resource.setrlimit(resource.RLIMIT_STACK, stack)
        for name in ("PATH", "PYTHONPATH", "PETSC_OPTIONS"):
            if name in os.environ:
                os.putenv(name, os.environ[name])
            else:
                os.unsetenv(name)


def _checked(found: dict[str, Any], links: Any) -> Triangulation:
    order = np.argsort(found["tags"])
    tags, coordinates = found["tags"][order], np.reshape(found["coordinates"], (-1, 3))[order]

    def indices(numbers: Any) -> Indices:
        return np.searchsorted(tags, np.asarray(numbers, dtype=tags.dtype))

    require(found["cells"], "The mesh has no triangles. Mesh the surface (gmsh -2) and save it.")
    for name, corners in found["cells"].items():
        require(
            name == _TRIANGLE,
            f"The mesh has a cell of type {name!r} at "
            f"{point_text(coordinates[indices(corners[0])])}. "
            "Only triangles with 3 nodes are supported.",
        )
    triangles = indices(found["cells"][_TRIANGLE]).reshape(-1, 3)
    # Format 2.2 repeats a triangle for each physical group that holds it.
    corners = np.sort(triangles, axis=1)
    order = np.lexsort(corners.T)
    distinct = np.r_[True, np.diff(corners[order], axis=0).any(axis=1)]
    extent = np.ptp(coordinates[triangles.ravel()], axis=0)
    require(not extent[2] > 1e-9 * extent.max(), "The mesh must lie in a plane z = constant.")
    links = np.asarray(links, dtype=tags.dtype).reshape(-1, 2)
    links = indices(links[np.isin(links, tags).all(axis=1)])
    return Triangulation(coordinates[:, :2], triangles[np.sort(order[distinct])], links)
