"""Incomplete factors that couple the states, from block_lu.c."""

from typing import Any

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.fem.kernels.compiler import Kernels
from apm_fem.fem.kernels.incomplete_lu import Fill
from apm_fem.fem.kernels.patch import Patch, PatchField
from apm_fem.model.parameters import Model


class BlockLU:
    def __init__(self, model: Model, patch: Patch, fill: Fill) -> None:
        self._mass, self._kernels = (
            patch.mass.data,
            Kernels("restricted/block_lu.c", model, np.float32),
        )
        rows = np.repeat(np.arange(patch.size), np.diff(fill.starts))
        lower = fill.columns < rows
        as_swept = np.r_[np.flatnonzero(lower), np.flatnonzero(~lower)[::-1]]
        self._kernels.bind(
            "Factors",
            nodes=patch.size,
            row_of=patch.row_of,
            starts=fill.starts,
            columns=fill.columns,
            diagonals=np.flatnonzero(fill.columns == rows),
            sources=fill.sources,
            slots=np.argsort(as_swept),
            blocks=np.zeros((len(rows), model.q, self._kernels.lanes), np.float32),
            sweep=np.zeros((patch.size, self._kernels.lanes)),
            places=np.full(patch.size, -1),
        )

    def factorise(self, jacobian: Any, shift: float) -> None:
        """M + shift J, with J as `RestrictedFlux` has it."""
        self._kernels.run("factorise", self._mass, jacobian, float(shift))

    def apply(self, residual: PatchField, out: Floats) -> None:
        self._kernels.run("precondition", *residual, out)
