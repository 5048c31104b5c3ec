"""The matrix of the paper's step on linear triangles, applied by p1_matrix.c.

The flip term is never assembled: the kernel integrates it exactly, triangle by triangle.
"""

from typing import Any

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.fem.kernels.compiler import Kernels
from apm_fem.fem.kernels.patch import Patch, PatchField
from apm_fem.model.parameters import Model


class P1Matrix:
    """A = M + dt (T - F(K)). Results are the owned rows."""

    def __init__(self, model: Model, patch: Patch, dt: float, precision: Any) -> None:
        corners, areas = patch.own_triangles
        nodes = np.arange(patch.size)
        starts = np.r_[0, np.cumsum(np.bincount(corners[:, 0], minlength=patch.size))]
        reach = np.maximum(nodes, np.r_[0, np.maximum.accumulate(corners[:, 2])][starts[1:]]) + 1
        ring = 1 << int(np.max(reach - nodes, initial=1) - 1).bit_length()
        behind = patch.mass.indices[patch.mass.indptr[:-1]]
        window = 1 << int(np.max(reach - behind, initial=1) - 1).bit_length()
        lanes = 32 // np.dtype(precision).itemsize
        padded_pairs = -(-len(model.pairs) // lanes) * lanes

        self._dt = float(dt)
        self._kernels = Kernels("p1_matrix.c", model, precision)
        self._kernels.bind(
            "Matrix",
            nodes=patch.size,
            ring_mask=ring - 1,
            window_mask=window - 1,
            constants=self._kernels.constants,
            row_of=patch.row_of,
            starts=patch.mass.indptr,
            columns=patch.mass.indices,
            mass=patch.mass.data,
            transport=np.broadcast_to(0.0, patch.transport.shape),
            triangle_starts=starts,
            corners=corners[:, 1:],
            weights=dt * areas / 60,
            reach=reach,
            couplings=np.broadcast_to(0.0, (patch.size, padded_pairs)),
            contrasts=np.zeros((ring, padded_pairs)),
            flows=np.zeros((ring, padded_pairs)),
            window=np.zeros((window, model.q)),
            old_window=np.zeros((window, model.q)),
        )
        self.couplings = self._kernels.arrays["couplings"]
        self.take_transport(patch)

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
        self._kernels.run("take_transport", self._dt, patch.transport)

    def multiply(self, x: PatchField, out: Floats) -> None:
        self._kernels.run("multiply", *x, out)

    def residual(self, x: PatchField, old: PatchField, out: Floats) -> None:
        """M old - A x"""
        self._kernels.run("residual", *x, *old, out)
