"""The matrix of the paper's step on linear triangles, applied by matrix.c.

The flip term is never assembled: the kernel integrates it exactly, triangle by triangle.
"""

from typing import Any, NamedTuple

import numpy as np

from apm_fem.arrays import Floats, Indices
from apm_fem.fem.kernels.compiler import Kernels
from apm_fem.fem.kernels.patch import Patch, PatchField
from apm_fem.model.hopping import hopping_of
from apm_fem.model.parameters import Model

_BATCH = 16  # rows between two refills of the window


class P1Matrix:
    """A = M + dt (T - F(K)). Results are the owned rows."""

    def __init__(
        self, model: Model, patch: Patch, walks: "Walks", dt: float, precision: Any
    ) -> None:
        window, lanes = walks.window, 32 // np.dtype(precision).itemsize
        padded_pairs = -(-len(model.pairs) // lanes) * lanes
        self._dt = float(dt)
        batch = _BATCH if model.q <= 16 else 1  # Its sums are on the stack.
        self._kernels = Kernels("p1/matrix.c", model, precision, BATCH=batch)
        self._kernels.bind(
            "Matrix",
            nodes=patch.size,
            window_mask=window - 1,
            constants=self._kernels.constants,
            row_of=patch.row_of,
            starts=walks.starts,
            columns=walks.columns,
            sources=walks.sources,
            weights=walks.areas,
            transport=np.broadcast_to(0.0, (len(walks.columns), model.q)),
            alike=walks.starts[:-1],
            reach=walks.reach,
            couplings=np.broadcast_to(0.0, (patch.size, padded_pairs)),
            window=np.zeros((window, 2 * (padded_pairs + self._kernels.lanes))),
        )
        self._kernels.arrays["weights"] *= dt / 60
        self.take_transport(patch)
        if hopping_of(model) is None:
            self._kernels.run("share_rows")
        self.couplings = self._kernels.arrays["couplings"]

    def lag(
        self,
        densities: PatchField,
        rough: "P1Matrix",
        field: PatchField | None = None,
        pushed: PatchField | None = None,
    ) -> None:
        """Take K from `densities`, for a copy in single precision too.

        `field` replaces the model's. `pushed` receives the densities plus dt times the flows S.
        """
        arrays = *densities, *(field or (None, None)), *(pushed or (None, None))
        self._kernels.run("lag", rough.couplings, self._dt, *arrays)

    def take_transport(self, patch: Patch) -> None:
        """After the patch's has changed."""
        self._kernels.run("take_transport", self._dt, patch.mass.data, patch.transport)

    def multiply(self, x: PatchField, out: Floats) -> None:
        self._kernels.run("multiply", *x, out)

    def residual(self, x: PatchField, old: PatchField, out: Floats) -> None:
        """M old - A x"""
        self._kernels.run("residual", self._dt, *x, *old, out)


class Walks(NamedTuple):
    """Around each owned node, from `walk_around`. A `window` of nodes holds all that a batch needs."""

    starts: Indices
    columns: Indices
    sources: Indices
    areas: Floats
    reach: Indices
    window: int

    @classmethod
    def of(cls, model: Model, patch: Patch) -> "Walks":
        kernels = Kernels("p1/walks.c", model, np.float64)
        kernels.bind("Patch", nodes=patch.size)
        corners, mass = np.ascontiguousarray(patch.cells, np.int32), patch.mass
        first, links, starts = (
            np.zeros(n, np.int32) for n in (patch.size, corners.size, patch.size + 1)
        )
        most = patch.size + 2 * corners.size  # Pages that are never written cost nothing.
        columns, sources, areas = *np.zeros((2, most), np.int32), np.zeros((most, 2))
        mesh = patch.row_of.astype(np.int32), len(corners), corners, patch.areas
        pattern = (np.ascontiguousarray(part, np.int32) for part in (mass.indptr, mass.indices))
        kernels.run("walk_around", *mesh, *pattern, first, links, starts, columns, sources, areas)
        reach = np.maximum.accumulate(mass.indices[mass.indptr[1:] - 1]) + 1
        ahead = reach[np.minimum(np.arange(patch.size) | (_BATCH - 1), patch.size - 1)]
        window = (
            1 << int(np.max(ahead - mass.indices[mass.indptr[:-1]], initial=1) - 1).bit_length()
        )
        used = starts[-1]
        return cls(starts, columns[:used], sources[:used], areas[:used], reach, window)
