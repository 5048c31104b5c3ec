"""Meshing with gmsh, and reading its formats 2 to 4.1, without disturbing the caller's use of gmsh.

gmsh has one set of options, variables, models and views for the whole process, which cannot be
saved and restored, and it is not thread-safe. So it runs in a child process, unless it is not in
use and no other thread could start it.
"""

import ctypes
import locale
import os
import pickle
import re
import resource
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from apm_fem.arrays import Floats, Indices
from apm_fem.domain.meshes import gmsh_job
from apm_fem.domain.region import point_text
from apm_fem.errors import InputError, require

_HEADER = re.compile(rb"\$MeshFormat\s+(?P<version>\S+)\s+(?P<binary>[01])\s+(?P<size>[48])\s+")
_TRIANGLES = {"Triangle 3": 3, "Triangle 6": 6}
_CURES = {
    "Triangle": "Mesh it at order 2 (gmsh -2 -order 2), which keeps curved walls for any --degree.",
    "Quadrilateral": "Remove Recombine and Mesh.RecombineAll from the script, and mesh it again.",
}
# An edge is straight if its mid-side node is within this fraction of its length from the chord.
_STRAIGHT = 1e-6
# With these variables, a gmsh built with MPI or PETSc would join the caller's job or take its options.
_FOREIGN_VARIABLES = ("PETSC_OPTIONS", "PMI", "OMPI_", "SLURM_")


class Triangulation(NamedTuple):
    """A `Triangulation` is the unchecked content of a mesh file.

    `points` has the shape (points, 2), and `triangles` (cells, 3). `links`, of shape (links, 2),
    has a row for each pair of points that the file declares periodic. If any edge is curved,
    `bulges`, of shape (cells, 3, 2), leads from the middle of the chord opposite each corner to
    the mid-side node.
    """

    points: Floats
    triangles: Indices
    links: Indices
    bulges: Floats | None = None


def triangulation(
    content: bytes, suffix: str, *, links: Any = (), save_as: Path | None = None
) -> Triangulation:
    """Have gmsh mesh a .geo script or read a .msh file. `links` are pairs of gmsh's node tags.

    gmsh reads a private copy, because it would also run a script `<name>.opt` beside the original.
    """
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "model" + suffix), Path(folder, "saved.msh")
        source.write_bytes(content)
        job = _in_this_process if _can_run_here() else _in_a_child
        found = job(str(source), str(target) if save_as else None)
        if "error" in found:
            reason = found["error"].replace(str(source), "the file")
            raise InputError(f"gmsh cannot read it: {reason}")
        if save_as:
            save_as.write_bytes(target.read_bytes())
    return _checked_triangulation(found, links)


def _can_run_here() -> bool:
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
        last_line = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise InputError(f"gmsh failed with the exit code {child.returncode}. {last_line}")
    return pickle.loads(reply.read_bytes())


@contextmanager
def _process_restored() -> Iterator[None]:
    """Undo the changes that gmsh makes to the process when it starts.

    It sets the locale, lifts the limit of the stack and extends two search paths. The PETSc inside
    it reads PETSC_OPTIONS, and resets signal handlers without Python's knowledge.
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
        with suppress(ValueError, OSError):  # macOS refuses even the present limit.
            resource.setrlimit(resource.RLIMIT_STACK, stack)
        for name in ("PATH", "PYTHONPATH", "PETSC_OPTIONS"):
            if name in os.environ:
                os.putenv(name, os.environ[name])
            else:
                os.unsetenv(name)


def _checked_triangulation(found: dict[str, Any], links: Any) -> Triangulation:
    order = np.argsort(found["tags"])
    tags, coordinates = found["tags"][order], np.reshape(found["coordinates"], (-1, 3))[order]

    def indices(numbers: Any) -> Indices:
        return np.searchsorted(tags, np.asarray(numbers, dtype=tags.dtype))

    require(found["cells"], "The mesh has no triangles. Mesh the surface (gmsh -2) and save it.")
    for name, corners in found["cells"].items():
        require(
            name in _TRIANGLES,
            f"The mesh has a cell of type {name!r} at "
            f"{point_text(coordinates[indices(corners[0])])}. "
            "Only triangles with 3 or 6 nodes are supported. "
            + _CURES.get(name.split()[0], "Mesh only a plane surface (gmsh -2)."),
        )
    require(
        len(found["cells"]) == 1,
        "The mesh mixes triangles with 3 and 6 nodes. Mesh all of it at one order "
        "(gmsh -2 -order 2).",
    )
    ((name, numbers),) = found["cells"].items()
    cells = indices(numbers).reshape(-1, _TRIANGLES[name])
    # Format 2.2 repeats a triangle for each physical group that holds it.
    corners = np.sort(cells[:, :3], axis=1)
    order = np.lexsort(corners.T)
    distinct = np.r_[True, np.diff(corners[order], axis=0).any(axis=1)]
    extent = np.ptp(coordinates[cells.ravel()], axis=0)
    require(not extent[2] > 1e-9 * extent.max(), "The mesh must lie in a plane z = constant.")
    links = np.asarray(links, dtype=tags.dtype).reshape(-1, 2)
    links = indices(links[np.isin(links, tags).all(axis=1)])
    points, cells = coordinates[:, :2], cells[np.sort(order[distinct])]
    bulges = _bulges(points[cells]) if cells.shape[1] == 6 else None
    return Triangulation(points, cells[:, :3], links, bulges)


def _bulges(cell_points: Floats) -> Floats | None:
    """Return `Triangulation.bulges`, given the six nodes of each triangle in gmsh's order."""
    require(np.isfinite(cell_points).all(), "The mesh has coordinates that are not finite.")
    start, end = cell_points[:, [1, 2, 0]], cell_points[:, [2, 0, 1]]
    chords, bulges = end - start, cell_points[:, [4, 5, 3]] - (start + end) / 2
    across = chords[..., 0] * bulges[..., 1] - chords[..., 1] * bulges[..., 0]
    bulges[np.abs(across) <= _STRAIGHT * (chords**2).sum(axis=2)] = 0
    return bulges if bulges.any() else None


def is_binary(content: bytes) -> bool:
    header = _HEADER.match(content)
    return header is not None and header["binary"] == b"1"


def read_gmsh(content: bytes) -> Triangulation:
    """Read a .msh file, text or binary. The section $Periodic is parsed here and hidden from gmsh.

    gmsh would move the linked nodes by the section's transforms, which are stale once a mesh has
    been scaled or turned. In format 2.2 it would also drop the links of a file without line
    elements.
    """
    header = _HEADER.match(content)
    if header is None:
        raise InputError("Its $MeshFormat section is damaged.")
    require(b"$EndElements" in content, "The file is cut short: $EndElements is missing.")
    before, opening, rest = content.partition(b"\n$Periodic")
    if not opening:
        return triangulation(content, ".msh")
    section, closing, after = rest.partition(b"\n")[2].partition(b"$EndPeriodic")
    require(closing, "The file is cut short: $EndPeriodic is missing.")
    try:
        if header["version"] != b"4.1":
            links = np.array(re.findall(rb"^(\d+)[ \t]+(\d+)\r?$", section, re.M), np.int64)
        elif is_binary(content):
            # The header ends with the number 1, which shows the order of bytes.
            order = "<" if content[header.end()] == 1 else ">"
            links = _links(_from_bytes(section, order), size=f"u{int(header['size'])}")
        else:
            links = _links(_from_words(section.split()), size="i8")
    except (ValueError, OverflowError):
        raise InputError("Its $Periodic section is damaged.") from None
    return triangulation(before + after, ".msh", links=links)


_NumberReader = Callable[[str, int], Any]
"""A function of this type returns the next numbers of a section, given their dtype and count."""


def _links(take: _NumberReader, size: str) -> Indices:
    """Return the node tags of each image and its original, from a $Periodic section of format 4.1."""
    pairs = []
    for _ in range(take(size, 1)[0]):
        take("i4", 3)  # the two entities and their dimension
        take("f8", int(take(size, 1)[0]))  # the transform
        pairs += take(size, 2 * int(take(size, 1)[0])).tolist()
    return np.array(pairs, np.int64)


def _from_words(words: list[bytes]) -> _NumberReader:
    def take(kind: str, count: int) -> Any:
        numbers = np.array(words[:count], kind).reshape(count)
        del words[:count]
        return numbers

    return take


def _from_bytes(section: bytes, order: str) -> _NumberReader:
    position = 0

    def take(kind: str, count: int) -> Any:
        nonlocal position
        numbers = np.frombuffer(section, order + kind, count, position)
        position += numbers.nbytes
        return numbers

    return take
