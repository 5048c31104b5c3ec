"""Restricted transport T(rho) on elements of any degree, and its Jacobian, from flux.c."""

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.domain import lagrange
from apm_fem.fem import backend, weak_form
from apm_fem.fem.kernels.compiler import Kernels
from apm_fem.fem.kernels.patch import Patch, PatchField
from apm_fem.fem.kernels.restricted.cells import cell_arrays
from apm_fem.model.hopping import Hopping
from apm_fem.model.parameters import Model


class RestrictedFlux:
    """`jacobian` has, for each entry of the patch's matrices, the derivatives of every state's T
    by its own density and by the total. Results are the owned rows.
    """

    def __init__(self, model: Model, hopping: Hopping, patch: Patch, degree: int) -> None:
        self._constant = float(hopping.constant)
        nodes = lagrange.lattice(degree)[:, 1:] / degree
        basis, weights = backend.tabulate(degree, nodes, weak_form.quadrature_degree(degree))
        sizes = {"NODES": len(nodes), "POINTS": len(weights), "SOFT": int(hopping.kind == "soft")}
        sizes["CURVED"] = int(patch.cell_points.shape[1] > 3)
        self._kernels = Kernels("restricted/flux.c", model, np.float64, **sizes)
        lanes = self._kernels.lanes
        self.jacobian = np.zeros((patch.mass.nnz, 2, lanes), np.float32)
        self._kernels.bind(
            "Transport",
            nodes=patch.size,
            cells=len(patch.cells),
            row_of=patch.row_of,
            **cell_arrays(model, patch, lanes, basis[:, 1:] if sizes["CURVED"] else None),
            basis=basis,
            weights=weights,
            starts=patch.mass.indptr,
            columns=patch.mass.indices,
            mass=patch.mass.data,
            densities=np.zeros((patch.size, lanes)),
            argument=np.zeros((patch.size, lanes)),
            sums=np.zeros((patch.size, lanes)),
        )

    def residual(self, base: PatchField, shift: float, slope: PatchField, out: Floats) -> None:
        """-M slope - T(base + shift slope)"""
        self._kernels.run("residual", self._constant, float(shift), *slope, *base, out)

    def linearise(self) -> None:
        """Around the field of the last residual."""
        self._kernels.run("linearise", self._constant, self.jacobian)

    def multiply(self, shift: float, x: PatchField, out: Floats) -> None:
        """(M + shift jacobian) x"""
        self._kernels.run("multiply", self.jacobian, float(shift), *x, out)
