"""The lagged transport of restricted hopping on linear triangles, assembled by p1_hopping.c."""

import numpy as np

from apm_fem.fem.kernels.compiler import Kernels
from apm_fem.fem.kernels.patch import Patch, PatchField
from apm_fem.model.hopping import Hopping
from apm_fem.model.parameters import Model


class P1Hopping:
    """The patch's outermost rows lack the triangles beyond it. Only the preconditioner has them."""

    def __init__(self, model: Model, hopping: Hopping, patch: Patch) -> None:
        self.patch, self._constant = patch, float(hopping.constant)
        order = np.argsort(patch.triangles.min(axis=1), kind="stable")
        corners, points, areas = patch.triangles[order], patch.points[order], patch.areas[order]
        opposite = np.roll(points, 1, axis=1) - np.roll(points, -1, axis=1)
        rows = np.repeat(np.arange(patch.size), np.diff(patch.mass.indptr))
        wanted = corners[:, :, None] * patch.size + corners[:, None, :]
        tensors, soft = model.diffusion_tensors, int(hopping.kind == "soft")
        coefficients = [tensors[:, 0, 0], tensors[:, 0, 1], tensors[:, 1, 1], *model.velocities.T]

        self._kernels = Kernels("p1_hopping.c", model, np.float64, SOFT=soft)
        self._kernels.bind(
            "Hopping",
            nodes=patch.size,
            triangles=len(corners),
            entries=patch.mass.nnz,
            row_of=patch.row_of,
            corners=corners,
            places=np.searchsorted(rows * patch.size + patch.mass.indices, wanted),
            gradients=np.hstack([-opposite[..., 1], opposite[..., 0]]) / (2 * areas[:, None]),
            areas=areas,
            coefficients=np.pad(coefficients, [(0, 0), (0, self._kernels.lanes - model.q)]),
            totals=np.zeros(patch.size),
            powers=np.zeros((patch.size, 5 * soft)),
        )

    def lag(self, densities: PatchField) -> None:
        """Replace the patch's `transport`."""
        self._kernels.run("assemble", self._constant, *densities, self.patch.transport)
