"""Incomplete factors of M + dt T for all states at once, applied by incomplete_lu.c."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from apm_fem.arrays import Floats, Indices
from apm_fem.fem.kernels.compiler import Kernels
from apm_fem.fem.kernels.patch import Patch, PatchField
from apm_fem.model.parameters import Model

# Both minimise the iteration counts of the cases in benchmarks/.
_RELAXATION = 0.5
_LUMPED_SHARE = 0.9
_FINE, _WORTH_A_ROUND = (2, 4), 0.03  # levels of fineness, and the least share of the nodes
_MARGIN = 4  # blank entries at both ends of a factor


class IncompleteLU:
    """With a `flip_step`, which needs linear elements, the pivots also hold lumped flips."""

    def __init__(self, model: Model, patch: Patch, fill: "Fill", flip_step: float = 0.0) -> None:
        self._kernels = Kernels(
            "incomplete_lu.c", model, np.float32, FLIPS=int(flip_step > 0), MARGIN=_MARGIN
        )
        self._relaxation = _RELAXATION if flip_step else 0.0
        self._starts, self._columns, self._sources = fill
        rows = np.repeat(np.arange(patch.size, dtype=np.int32), np.diff(self._starts))
        self._diagonals = np.flatnonzero(rows == self._columns).astype(np.int32)
        lower, upper = self._columns < rows - 1, self._columns > rows + 1

        def starts_of(part: Any) -> Indices:
            return _MARGIN + np.r_[0, np.cumsum(part, dtype=np.int32)][self._starts]

        def blank(*shape: Any) -> Any:
            return np.broadcast_to(np.float32(0), (*shape, self._kernels.lanes))

        self._kernels.bind(
            "Factors",
            nodes=patch.size,
            row_of=patch.row_of,
            lower_starts=starts_of(lower),
            lower_columns=np.pad(self._columns[lower], _MARGIN),
            upper_starts=starts_of(upper),
            upper_columns=np.pad(self._columns[upper], _MARGIN),
            lower=blank(lower.sum() + 2 * _MARGIN),
            upper=blank(upper.sum() + 2 * _MARGIN),
            pivots=blank(patch.size),
            before=blank(patch.size),
            after=blank(patch.size),
            flip_weights=_LUMPED_SHARE * flip_step * 2 * patch.mass.diagonal(),
            inverse_blocks=blank(patch.size, model.q if flip_step else 1),
            sweep=blank(patch.size),
        )

    def factorise(self, patch: Patch, dt: float) -> None:
        work = np.empty((len(self._columns), self._kernels.lanes), np.float32)
        self._kernels.call(
            "gather", len(work), self._sources, patch.mass.data, patch.transport, float(dt), work
        )
        places = np.full(len(self._diagonals), -1, np.int32)
        pattern = self._starts, self._columns, self._diagonals
        self._kernels.run("factorise", *pattern, work, places, self._relaxation)

    def refresh_flips(self, couplings: Any) -> None:
        """Take them from K in single precision."""
        self._kernels.run("invert_blocks", couplings)

    def apply(self, residual: PatchField, out: Floats) -> None:
        self._kernels.run("precondition", *residual, out)


class Fill(NamedTuple):
    """The factors' pattern, and for each entry its place in the patch's matrices, or -1."""

    starts: Indices
    columns: Indices
    sources: Indices

    @classmethod
    def of(cls, patch: Patch, rounds: int) -> "Fill":
        """One round of symbolic elimination gives ILU(1), and two give about ILU(3).

        Where a graded mesh is fine, a step reaches over more nodes, and they get further rounds.
        """
        mass = patch.mass
        numbered = sparse.csr_matrix(
            (np.arange(mass.nnz) + 1, mass.indices, mass.indptr), mass.shape
        )
        filled = numbered.astype(bool)
        for _ in range(rounds):
            filled = sparse.tril(filled, format="csr") @ sparse.triu(filled, format="csr")
        fineness = patch.fineness()
        for fine in [] if fineness is None else [fineness > level for level in _FINE]:
            if fine.mean() > _WORTH_A_ROUND:
                lower, upper = sparse.tril(filled, format="csc"), sparse.triu(filled, format="csr")
                filled = filled + lower[:, fine].tocsr() @ upper[fine]
        marked = (filled + numbered).sorted_indices()
        return cls(
            *(part.astype(np.int32) for part in (marked.indptr, marked.indices, marked.data - 2))
        )
