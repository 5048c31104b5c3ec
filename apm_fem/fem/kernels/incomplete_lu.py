"""This module provides the incomplete LU factorisations that precondition both schemes.

M is the mass matrix and T the transport matrix. Factors are kept in single precision.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from apm_fem.arrays import Floats, Indices
from apm_fem.fem.kernels.compiler import Kernels
from apm_fem.fem.kernels.local_matrices import GhostedValues, LocalMatrices
from apm_fem.model.system_model import AnyModel

# These two values minimise the iteration counts of the cases in benchmarks/.
_RELAXATION = 0.5
_LUMPED_FRACTION = 0.9
# Nodes whose cells are this many times stiffer than the coarse ones get one more round of fill for
# each level, if they are at least this fraction of all nodes.
_STIFFNESS_LEVELS, _MIN_FINE_FRACTION = (2, 4), 0.03
_MARGIN = 4  # zero entries at both ends of a factor, which the kernel may read


class IncompleteLU:
    """An `IncompleteLU` factorises M + dt T for each state, and applies all factors at once.

    With a `flip_step` dt, which needs linear elements, the pivots also hold the lumped flips.
    """

    def __init__(
        self, model: AnyModel, subdomain: LocalMatrices, fill: "FillPattern", flip_step: float = 0.0
    ) -> None:
        self._kernels = Kernels(
            "incomplete_lu.c", model, np.float32, FLIPS=int(flip_step > 0), MARGIN=_MARGIN
        )
        self._relaxation = _RELAXATION if flip_step else 0.0
        self._starts, self._columns, self._entries = fill
        rows = np.repeat(np.arange(subdomain.size, dtype=np.int32), np.diff(self._starts))
        self._diagonals = np.flatnonzero(rows == self._columns).astype(np.int32)
        lower, upper = self._columns < rows - 1, self._columns > rows + 1

        def starts_of(part: Any) -> Indices:
            return _MARGIN + np.r_[0, np.cumsum(part, dtype=np.int32)][self._starts]

        def zeros(*shape: Any) -> Any:
            return np.broadcast_to(np.float32(0), (*shape, self._kernels.padded_q))

        self._kernels.bind(
            "Factors",
            nodes=subdomain.size,
            row_of=subdomain.row_of,
            lower_starts=starts_of(lower),
            lower_columns=np.pad(self._columns[lower], _MARGIN),
            upper_starts=starts_of(upper),
            upper_columns=np.pad(self._columns[upper], _MARGIN),
            lower=zeros(lower.sum() + 2 * _MARGIN),
            upper=zeros(upper.sum() + 2 * _MARGIN),
            pivots=zeros(subdomain.size),
            before=zeros(subdomain.size),
            after=zeros(subdomain.size),
            flip_weights=_LUMPED_FRACTION * flip_step * 2 * subdomain.mass.diagonal(),
            inverse_blocks=zeros(subdomain.size, model.q if flip_step else 1),
            sweep=zeros(subdomain.size),
        )

    def factorise(self, subdomain: LocalMatrices, dt: float) -> None:
        work = np.empty((len(self._columns), self._kernels.padded_q), np.float32)
        self._kernels.call(
            "gather",
            len(work),
            self._entries,
            subdomain.mass.data,
            subdomain.transport,
            float(dt),
            work,
        )
        positions = np.full(len(self._diagonals), -1, np.int32)
        pattern = self._starts, self._columns, self._diagonals
        self._kernels.run("factorise", *pattern, work, positions, self._relaxation)

    def refresh_flips(self, couplings: Any) -> None:
        """Recompute the diagonal blocks from the flips' couplings K, given in single precision."""
        self._kernels.run("invert_blocks", couplings)

    def apply(self, residual: GhostedValues, out: Floats) -> None:
        self._kernels.run("precondition", *residual, out)


class FillPattern(NamedTuple):
    """A `FillPattern` is the sparsity pattern of the factors, in compressed sparse rows.

    `entries` gives each entry's index in the subdomain's matrices, or -1 if it is fill-in.
    """

    starts: Indices
    columns: Indices
    entries: Indices

    @classmethod
    def of(cls, subdomain: LocalMatrices, rounds: int) -> "FillPattern":
        """Return the pattern after some rounds of symbolic elimination.

        One round gives ILU(1), and two give about ILU(3). Where a graded mesh is fine, a time step
        couples more nodes, so those get further rounds.
        """
        mass = subdomain.mass
        numbered = sparse.csr_matrix(
            (np.arange(mass.nnz) + 1, mass.indices, mass.indptr), mass.shape
        )
        filled = numbered.astype(bool)
        for _ in range(rounds):
            filled = sparse.tril(filled, format="csr") @ sparse.triu(filled, format="csr")
        relative_stiffness = subdomain.relative_stiffness()
        for fine in (
            []
            if relative_stiffness is None
            else [relative_stiffness > level for level in _STIFFNESS_LEVELS]
        ):
            if fine.mean() > _MIN_FINE_FRACTION:
                lower, upper = sparse.tril(filled, format="csc"), sparse.triu(filled, format="csr")
                filled = filled + lower[:, fine].tocsr() @ upper[fine]
        marked = (filled + numbered).sorted_indices()
        return cls(
            *(part.astype(np.int32) for part in (marked.indptr, marked.indices, marked.data - 2))
        )


class BlockLU:
    """A `BlockLU` is an incomplete factorisation with q x q blocks, which couple the states."""

    def __init__(self, model: AnyModel, subdomain: LocalMatrices, fill: FillPattern) -> None:
        self._mass, self._kernels = subdomain.mass.data, Kernels("block_lu.c", model, np.float32)
        rows = np.repeat(np.arange(subdomain.size), np.diff(fill.starts))
        lower = fill.columns < rows
        sweep_order = np.r_[np.flatnonzero(lower), np.flatnonzero(~lower)[::-1]]
        self._kernels.bind(
            "Factors",
            nodes=subdomain.size,
            row_of=subdomain.row_of,
            starts=fill.starts,
            columns=fill.columns,
            diagonals=np.flatnonzero(fill.columns == rows),
            entries=fill.entries,
            slots=np.argsort(sweep_order),
            blocks=np.zeros((len(rows), model.q, self._kernels.padded_q), np.float32),
            sweep=np.zeros((subdomain.size, self._kernels.padded_q)),
            positions=np.full(subdomain.size, -1),
        )

    def factorise(self, jacobian: Any, shift: float) -> None:
        """Factorise M + shift J, where the Jacobian J is laid out as in `RestrictedFlux`."""
        self._kernels.run("factorise", self._mass, jacobian, float(shift))

    def apply(self, residual: GhostedValues, out: Floats) -> None:
        self._kernels.run("precondition", *residual, out)
