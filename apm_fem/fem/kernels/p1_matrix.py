"""This module applies the matrix of the paper's step on linear triangles, with p1_matrix.c.

The flip term is never assembled: the kernel integrates it exactly, triangle by triangle.
"""

from typing import Any, NamedTuple

import numpy as np

from apm_fem.arrays import Floats, Indices
from apm_fem.fem.kernels.compiler import Kernels
from apm_fem.fem.kernels.flips import LawKernels
from apm_fem.fem.kernels.local_matrices import GhostedValues, LocalMatrices
from apm_fem.model.hopping import hopping_of
from apm_fem.model.system_model import AnyModel

_BATCH = 16  # rows between two refills of the window


class P1Matrix:
    """A `P1Matrix` applies A = M + dt (T - F(K)), and writes the owned rows of the result.

    M is the mass matrix, T the transport, and F the flips with the lagged couplings K.
    """

    def __init__(
        self,
        model: AnyModel,
        subdomain: LocalMatrices,
        fans: "TriangleFans",
        dt: float,
        precision: Any,
    ) -> None:
        window, per_vector = fans.window, 32 // np.dtype(precision).itemsize
        padded_pairs = -(-len(model.pairs) // per_vector) * per_vector
        self._dt = float(dt)
        batch = _BATCH if model.q <= 16 else 1  # A batch's sums are on the stack.
        self._kernels = LawKernels("p1_matrix.c", model, precision, BATCH=batch)
        self._kernels.bind(
            "Matrix",
            nodes=subdomain.size,
            window_mask=window - 1,
            row_of=subdomain.row_of,
            starts=fans.starts,
            columns=fans.columns,
            entries=fans.entries,
            weights=fans.areas,
            transport=np.broadcast_to(0.0, (len(fans.columns), model.q)),
            value_starts=fans.starts[:-1],
            reach=fans.reach,
            couplings=np.broadcast_to(0.0, (subdomain.size, padded_pairs)),
            window=np.zeros((window, 2 * (padded_pairs + self._kernels.padded_q))),
        )
        self._kernels.arrays["weights"] *= dt / 60
        self.update_transport(subdomain)
        if hopping_of(model) is None:
            self._kernels.run("deduplicate_rows")
        self.couplings = self._kernels.arrays["couplings"]

    def lag(
        self,
        densities: GhostedValues,
        single: "P1Matrix",
        field: GhostedValues | None = None,
        rhs: GhostedValues | None = None,
    ) -> None:
        """Evaluate K at `densities`, for this matrix and for its copy in `single` precision.

        An external `field` replaces the model's. `rhs` receives the densities plus dt times the
        explicit flows S.
        """
        arrays = *densities, *(field or (None, None)), *(rhs or (None, None))
        self._kernels.run("lag", single.couplings, self._dt, *arrays)

    def update_transport(self, subdomain: LocalMatrices) -> None:
        """Recompute M + dt T. Call this after the subdomain's transport matrix has changed."""
        self._kernels.run("update_transport", self._dt, subdomain.mass.data, subdomain.transport)

    def multiply(self, x: GhostedValues, out: Floats) -> None:
        self._kernels.run("multiply", *x, out)

    def residual(self, x: GhostedValues, old: GhostedValues, out: Floats) -> None:
        """Write M old - A x into `out`."""
        self._kernels.run("residual", self._dt, *x, *old, out)


class TriangleFans(NamedTuple):
    """The `TriangleFans` list each owned node and then its neighbours, in order around it.

    p1_fans.c describes the arrays. Nodes up to i have no neighbour from `reach[i]` on, so a ring
    buffer of `window` nodes holds all that a batch of rows needs.
    """

    starts: Indices
    columns: Indices
    entries: Indices
    areas: Floats
    reach: Indices
    window: int

    @classmethod
    def of(cls, model: AnyModel, subdomain: LocalMatrices) -> "TriangleFans":
        kernels = Kernels("p1_fans.c", model, np.float64)
        kernels.bind("Fans", nodes=subdomain.size)
        corners, mass = np.ascontiguousarray(subdomain.cells, np.int32), subdomain.mass
        first, links, starts = (
            np.zeros(n, np.int32) for n in (subdomain.size, corners.size, subdomain.size + 1)
        )
        capacity = subdomain.size + 2 * corners.size  # Pages that are never written cost nothing.
        columns, entries, areas = *np.zeros((2, capacity), np.int32), np.zeros((capacity, 2))
        mesh = subdomain.row_of.astype(np.int32), len(corners), corners, subdomain.areas
        pattern = (np.ascontiguousarray(part, np.int32) for part in (mass.indptr, mass.indices))
        kernels.run("build_fans", *mesh, *pattern, first, links, starts, columns, entries, areas)
        reach = np.maximum.accumulate(mass.indices[mass.indptr[1:] - 1]) + 1
        ahead = reach[np.minimum(np.arange(subdomain.size) | (_BATCH - 1), subdomain.size - 1)]
        window = (
            1 << int(np.max(ahead - mass.indices[mass.indptr[:-1]], initial=1) - 1).bit_length()
        )
        used = starts[-1]
        return cls(starts, columns[:used], entries[:used], areas[:used], reach, window)
