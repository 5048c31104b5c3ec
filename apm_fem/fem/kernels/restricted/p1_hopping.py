"""The lagged transport of restricted hopping on linear triangles, assembled by p1_hopping.c."""

import numpy as np

from apm_fem.fem.kernels.compiler import Kernels
from apm_fem.fem.kernels.patch import Patch, PatchField
from apm_fem.fem.kernels.restricted.cells import cell_arrays
from apm_fem.model.hopping import Hopping
from apm_fem.model.parameters import Model


class P1Hopping:
    def __init__(self, model: Model, hopping: Hopping, patch: Patch) -> None:
        self.patch, self._constant, soft = (
            patch,
            float(hopping.constant),
            int(hopping.kind == "soft"),
        )
        self._kernels = Kernels("restricted/p1_hopping.c", model, np.float64, SOFT=soft)
        self._kernels.bind(
            "Hopping",
            nodes=patch.size,
            triangles=len(patch.cells),
            entries=patch.mass.nnz,
            row_of=patch.row_of,
            **cell_arrays(model, patch, self._kernels.lanes),
            totals=np.zeros(patch.size),
            powers=np.zeros((patch.size, 5 * soft)),
        )

    def lag(self, densities: PatchField) -> None:
        """Replace the patch's `transport`."""
        self._kernels.run("assemble", self._constant, *densities, self.patch.transport)
