"""What a kernel that integrates the flux cell by cell needs to know."""

from typing import Any

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.fem.kernels.patch import Patch
from apm_fem.model.parameters import Model


def cell_arrays(
    model: Model, patch: Patch, lanes: int, slopes: Floats | None = None
) -> dict[str, Any]:
    """The patch's outermost rows lack the cells beyond it. Only preconditioners have those rows.

    Curved cells have gradients and an area at each point where `slopes` has those of the basis.
    """
    order = np.argsort(patch.cells.min(axis=1), kind="stable")
    cells, points, areas = (
        patch.cells[order].astype(int),
        patch.cell_points[order],
        patch.areas[order],
    )
    if slopes is not None:
        sides = np.einsum("psn,cnx->cpsx", slopes, points).reshape(-1, 2, 2)
        points, areas = np.pad(sides, [(0, 0), (1, 0), (0, 0)]), np.linalg.det(sides) / 2
    opposite = np.roll(points, 1, axis=1) - np.roll(points, -1, axis=1)
    rows = np.repeat(np.arange(patch.size), np.diff(patch.mass.indptr))
    wanted = cells[:, :, None] * patch.size + cells[:, None, :]
    tensors = model.diffusion_tensors
    coefficients = [tensors[:, 0, 0], tensors[:, 0, 1], tensors[:, 1, 1], *model.velocities.T]
    return {
        "cell_nodes": cells,
        "places": np.searchsorted(rows * patch.size + patch.mass.indices, wanted),
        "gradients": np.hstack([-opposite[..., 1], opposite[..., 0]]) / (2 * areas[:, None]),
        "areas": areas,
        "coefficients": np.pad(coefficients, [(0, 0), (0, lanes - model.q)]),
    }
