"""This module integrates the flux of restricted hopping cell by cell, for both schemes.

The tests check both kernels against `weak_form.restricted_flux`.
"""

from typing import Any

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.domain import lagrange
from apm_fem.fem import backend, weak_form
from apm_fem.fem.kernels.compiler import Kernels
from apm_fem.fem.kernels.local_matrices import GhostedValues, LocalMatrices
from apm_fem.model.hopping import Hopping
from apm_fem.model.system_model import AnyModel


class RestrictedFlux:
    """A `RestrictedFlux` evaluates the nonlinear transport T(rho) on elements of any degree.

    `jacobian` has shape (entries of the subdomain's matrices, 2, padded q). It holds the derivatives of
    each state's T by its own density and by the total density. Results are the owned rows.
    """

    def __init__(
        self, model: AnyModel, hopping: Hopping, subdomain: LocalMatrices, degree: int
    ) -> None:
        self._constant = float(hopping.constant)
        nodes = lagrange.lattice(degree)[:, 1:] / degree
        basis, weights = backend.tabulate(degree, nodes, weak_form.quadrature_degree(degree))
        sizes = {"NODES": len(nodes), "POINTS": len(weights), "SOFT": int(hopping.kind == "soft")}
        sizes["CURVED"] = int(subdomain.cell_points.shape[1] > 3)
        self._kernels = Kernels("restricted_flux.c", model, np.float64, **sizes)
        padded_q = self._kernels.padded_q
        self.jacobian = np.zeros((subdomain.mass.nnz, 2, padded_q), np.float32)
        self._kernels.bind(
            "Transport",
            nodes=subdomain.size,
            cells=len(subdomain.cells),
            row_of=subdomain.row_of,
            **_cell_arrays(model, subdomain, padded_q, basis[:, 1:] if sizes["CURVED"] else None),
            basis=basis,
            weights=weights,
            starts=subdomain.mass.indptr,
            columns=subdomain.mass.indices,
            mass=subdomain.mass.data,
            densities=np.zeros((subdomain.size, padded_q)),
            argument=np.zeros((subdomain.size, padded_q)),
            sums=np.zeros((subdomain.size, padded_q)),
        )

    def residual(
        self, base: GhostedValues, shift: float, slope: GhostedValues, out: Floats
    ) -> None:
        """Write -M slope - T(base + shift slope) into `out`."""
        self._kernels.run("residual", self._constant, float(shift), *slope, *base, out)

    def linearise(self) -> None:
        """Recompute `jacobian` at the densities of the last residual."""
        self._kernels.run("linearise", self._constant, self.jacobian)

    def multiply(self, shift: float, x: GhostedValues, out: Floats) -> None:
        """Write (M + shift jacobian) x into `out`."""
        self._kernels.run("multiply", self.jacobian, float(shift), *x, out)


class P1Hopping:
    """A `P1Hopping` assembles the transport matrix of the paper's step on linear triangles."""

    def __init__(self, model: AnyModel, hopping: Hopping, subdomain: LocalMatrices) -> None:
        self.subdomain, self._constant = subdomain, float(hopping.constant)
        soft = int(hopping.kind == "soft")
        self._kernels = Kernels("restricted_p1.c", model, np.float64, SOFT=soft)
        self._kernels.bind(
            "Hopping",
            nodes=subdomain.size,
            triangles=len(subdomain.cells),
            entries=subdomain.mass.nnz,
            row_of=subdomain.row_of,
            **_cell_arrays(model, subdomain, self._kernels.padded_q),
            totals=np.zeros(subdomain.size),
            powers=np.zeros((subdomain.size, 5 * soft)),
        )

    def lag(self, densities: GhostedValues) -> None:
        """Overwrite the subdomain's `transport`, with the hop factor f taken from `densities`."""
        self._kernels.run("assemble", self._constant, *densities, self.subdomain.transport)


def _cell_arrays(
    model: AnyModel, subdomain: LocalMatrices, padded_q: int, slopes: Floats | None = None
) -> dict[str, Any]:
    """Return the cells' geometry and the model's coefficients, as members of a kernel's struct.

    For curved cells, `slopes` holds the basis functions' derivatives at the quadrature points, and
    each point gets its own gradients and area. The subdomain's outermost rows lack the cells beyond it,
    but only preconditioners use those rows.
    """
    order = np.argsort(subdomain.cells.min(axis=1), kind="stable")
    cells, points, areas = (
        subdomain.cells[order].astype(int),
        subdomain.cell_points[order],
        subdomain.areas[order],
    )
    if slopes is not None:
        sides = np.einsum("psn,cnx->cpsx", slopes, points).reshape(-1, 2, 2)
        points, areas = np.pad(sides, [(0, 0), (1, 0), (0, 0)]), np.linalg.det(sides) / 2
    opposite = np.roll(points, 1, axis=1) - np.roll(points, -1, axis=1)
    rows = np.repeat(np.arange(subdomain.size), np.diff(subdomain.mass.indptr))
    wanted = cells[:, :, None] * subdomain.size + cells[:, None, :]
    tensors = model.diffusion_tensors
    coefficients = [tensors[:, 0, 0], tensors[:, 0, 1], tensors[:, 1, 1], *model.velocities.T]
    return {
        "cell_nodes": cells,
        "cell_entries": np.searchsorted(rows * subdomain.size + subdomain.mass.indices, wanted),
        "gradients": np.hstack([-opposite[..., 1], opposite[..., 0]]) / (2 * areas[:, None]),
        "areas": areas,
        "coefficients": np.pad(coefficients, [(0, 0), (0, padded_q - model.q)]),
    }
