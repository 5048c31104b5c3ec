"""Incomplete factors of the paper's step, applied by p1_preconditioner.c."""

from typing import Any

import numpy as np
from scipy import sparse

from apm_fem.arrays import Floats, Indices
from apm_fem.fem.native import Kernels
from apm_fem.fem.patch import Patch, PatchField
from apm_fem.model.equations import Model

# Both minimise the iteration counts of the cases in benchmarks/.
_RELAXATION = 0.5
_LUMPED_SHARE = 0.9


class P1Preconditioner:
    def __init__(self, model: Model, patch: Patch, dt: float) -> None:
        lanes = max(4, 1 << (model.q - 1).bit_length())
        self._kernels = Kernels("p1_preconditioner.c", model, np.float32, LANES=lanes)
        starts, columns, original = _pattern_with_fill(patch.mass)
        factors = np.zeros((len(columns), model.q))
        factors[original] = patch.step_entries(dt)
        rows = np.repeat(np.arange(patch.size), np.diff(starts))
        diagonals = np.flatnonzero(rows == columns).astype(np.int32)
        self._kernels.call(
            "factorise", patch.size, starts, columns, diagonals, factors, _RELAXATION
        )

        factors = np.pad(factors.astype(np.float32), [(0, 0), (0, lanes - model.q)])
        lower, upper, bounds = columns < rows, columns > rows, np.arange(patch.size + 1)
        self._kernels.bind(
            [patch.size],
            row_of=patch.row_of,
            lower_starts=np.searchsorted(rows[lower], bounds),
            lower_columns=columns[lower],
            upper_starts=np.searchsorted(rows[upper], bounds),
            upper_columns=columns[upper],
            lower=factors[lower],
            upper=factors[upper],
            pivots=factors[diagonals],
            flip_weights=_LUMPED_SHARE * dt * 2 * patch.mass.diagonal(),
            inverse_blocks=np.zeros((patch.size, model.q, lanes), np.float32),
            sweep=np.zeros((patch.size, lanes), np.float32),
        )

    def refresh(self, couplings: Any) -> None:
        """Take the flips from K in single precision."""
        self._kernels.run("invert_blocks", couplings)

    def apply(self, residual: PatchField, out: Floats) -> None:
        self._kernels.run("precondition", *residual, out)


def _pattern_with_fill(mass: sparse.csr_matrix) -> tuple[Indices, Indices, Indices]:
    """The rows and columns of ILU(1), and which of its entries `mass` has."""
    filled = sparse.tril(mass) @ sparse.triu(mass)
    marked = (filled.astype(bool) + 2 * mass.astype(bool).astype(np.int8)).tocsr().sorted_indices()
    return marked.indptr.astype(np.int32), marked.indices.astype(np.int32), marked.data > 1
