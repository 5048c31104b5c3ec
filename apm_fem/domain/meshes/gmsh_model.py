"""Access to gmsh, whose state is global."""

import inspect
import signal
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from apm_fem.arrays import Floats, Indices
from apm_fem.errors import InputError, require

_TRIANGLE = 2


@contextmanager
def loaded(content: bytes, suffix: str) -> Iterator[Any]:
    """The gmsh module, with `content` as its current model.

    gmsh reads a private copy, because it would also run a script `<name>.opt` beside the original.
    """
    import gmsh

    started_here = not getattr(gmsh, "isInitialized", bool)()
    if started_here:
        takes_signals = "interruptible" in inspect.signature(gmsh.initialize).parameters
        gmsh.initialize([], False, **({"interruptible": False} if takes_signals else {}))
        gmsh.option.setNumber("General.Terminal", 0)
    callers_model = gmsh.model.getCurrent()
    gmsh.model.add("apm_fem")
    try:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "model" + suffix)
            path.write_bytes(content)
            try:
                gmsh.merge(str(path))
            except Exception as error:  # gmsh raises nothing narrower
                reason = str(error).replace(str(path), "the file")
                raise InputError(f"gmsh cannot read it: {reason}") from None
        yield gmsh
    finally:
        if started_here:
            gmsh.finalize()
            _restore_signal_handlers()
        else:
            gmsh.model.remove()
            gmsh.model.setCurrent(callers_model)


def _restore_signal_handlers() -> None:
    """The PETSc inside gmsh resets them behind Python's back."""
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGPIPE):
            if (handler := signal.getsignal(number)) is not None:
                signal.signal(number, handler)


class Triangulation:
    """The points and triangles of gmsh's current model."""

    def __init__(self, gmsh: Any) -> None:
        tags, coordinates, _ = gmsh.model.mesh.getNodes()
        order = np.argsort(tags)
        self._tags, coordinates = tags[order], np.reshape(coordinates, (-1, 3))[order]
        self.points: Floats = coordinates[:, :2]
        self._require_triangles_only(gmsh)
        triangles = self.indices(gmsh.model.mesh.getElementsByType(_TRIANGLE)[1]).reshape(-1, 3)
        # Format 2.2 repeats a triangle for each physical group that holds it.
        corners = np.sort(triangles, axis=1)
        order = np.lexsort(corners.T)
        distinct = np.r_[True, np.diff(corners[order], axis=0).any(axis=1)]
        self.triangles: Indices = triangles[np.sort(order[distinct])]
        extent = np.ptp(coordinates[self.triangles.ravel()], axis=0)
        require(not extent[2] > 1e-9 * extent.max(), "The mesh must lie in a plane z = constant.")

    def indices(self, tags: Any) -> Indices:
        return np.searchsorted(self._tags, np.asarray(tags, dtype=self._tags.dtype))

    def _require_triangles_only(self, gmsh: Any) -> None:
        kinds = [kind for dim in (2, 3) for kind in gmsh.model.mesh.getElementTypes(dim)]
        require(kinds, "The mesh has no triangles. Mesh the surface (gmsh -2) and save it.")
        for kind in kinds:
            if kind != _TRIANGLE:
                name = gmsh.model.mesh.getElementProperties(kind)[0]
                corner = self.indices(gmsh.model.mesh.getElementsByType(kind)[1][:1])[0]
                x, y = self.points[corner]
                raise InputError(
                    f"The mesh has a cell of type {name!r} at ({x:g}, {y:g}). "
                    "Only triangles with 3 nodes are supported."
                )
