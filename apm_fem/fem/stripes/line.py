"""This module provides periodic finite elements of high degree on a line, and solves their systems.

DOLFINx assembles the weak form's terms once, on one element. Every mesh's matrices are those,
scaled by each element's length, so remeshing costs next to nothing.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse
from scipy.sparse.linalg import splu

from apm_fem.arrays import Floats, Indices
from apm_fem.fem import backend, weak_form
from apm_fem.fem.backend import MPI, dolfinx, ufl

DEGREE = 8
_NODES = np.r_[-1, legendre.Legendre.basis(DEGREE).deriv().roots().real, 1]  # Gauss-Lobatto
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_NODES, DEGREE))
_GRADING = 0.6  # how fast element lengths may grow with distance


@cache
def unit_matrices() -> tuple[Floats, ...]:
    """Return the mass, diffusion and propulsion matrices of a unit element with unit coefficients."""
    space = backend.lagrange_space(dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 1), DEGREE)
    rho, w = ufl.TrialFunction(space), ufl.TestFunction(space)
    forms = [
        weak_form.mass(rho, w),
        weak_form.diffusion(ufl.Identity(1), rho, w),
        weak_form.propulsion(ufl.as_vector([1.0]), rho, w),
    ]
    change = _basis(2 * space.tabulate_dof_coordinates()[:, 0] - 1)
    matrices = []
    for form in forms:
        matrix = dolfinx.fem.petsc.assemble_matrix(backend.compile_form(MPI.COMM_SELF, form))
        matrix.assemble()
        matrices.append(change.T @ matrix[:, :] @ change)
    return tuple(matrices)


@dataclass(frozen=True, eq=False)
class Line:
    """A `Line` is a periodic mesh of elements with the given `lengths`, starting at 0.

    A function on it is an array `values` with one row for each node.
    """

    lengths: Floats

    @cached_property
    def edges(self) -> Floats:
        return np.r_[0, np.cumsum(self.lengths)]

    @property
    def period(self) -> float:
        return float(self.edges[-1])

    @cached_property
    def cells(self) -> Indices:
        count = len(self.lengths)
        return (DEGREE * np.arange(count)[:, None] + np.arange(DEGREE + 1)) % (DEGREE * count)

    @cached_property
    def positions(self) -> Floats:
        return (self.edges[:-1, None] + self.lengths[:, None] * (_NODES[:-1] + 1) / 2).ravel()

    @cached_property
    def matrices(self) -> tuple[Any, ...]:
        """Return the sparse mass, diffusion and propulsion matrices of one state."""
        rows, columns = np.broadcast_arrays(self.cells[:, :, None], self.cells[:, None, :])
        return tuple(
            sparse.csr_matrix(
                (
                    (unit * self.lengths[:, None, None] ** power).ravel(),
                    (rows.ravel(), columns.ravel()),
                )
            )
            for unit, power in zip(unit_matrices(), (1, -1, 0))
        )

    @cached_property
    def weights(self) -> Floats:
        return self.matrices[0] @ np.ones(len(self.positions))

    def blocks(self, diffusion: Any, drift: Any, local: Any) -> Any:
        """Return each element's matrix of -(a u')' + b u' + C u, by node and then by state.

        `diffusion` a and `drift` b have shape (q,), and `local` C has shape (nodes, q, q).
        """
        (mass, stiffness, propulsion), q = unit_matrices(), len(diffusion)
        lengths = self.lengths[:, None, None]
        local = local[self.cells].astype(np.result_type(drift, local)).transpose(0, 2, 1, 3)
        blocks = np.multiply((mass * lengths)[:, :, None, :, None], local[:, None], order="C")
        for s in range(q):
            blocks[:, :, s, :, s] += diffusion[s] * stiffness / lengths + drift[s] * propulsion
        return blocks.reshape(len(lengths), (DEGREE + 1) * q, -1)

    def evaluate(self, values: Any, positions: Floats) -> Floats:
        positions = positions % self.period
        cell = np.minimum(np.searchsorted(self.edges, positions, "right"), len(self.lengths)) - 1
        local = 2 * (positions - self.edges[cell]) / self.lengths[cell] - 1
        return np.einsum("pi,pi...->p...", _basis(local), values[self.cells[cell]])

    def greatest(self, values: Floats) -> float:
        """Return the maximum of a scalar function, which may lie between its nodes."""
        series = values[self.cells] @ _TO_LEGENDRE.T
        best = float(values.max())
        for cell in np.argsort(values[self.cells].max(axis=1))[-2:]:
            turns = legendre.legroots(legendre.legtrim(legendre.legder(series[cell]), 1e-15)).real
            best = max([best, *legendre.legval(turns.clip(-1, 1), series[cell])])
        return float(best)

    def error_indicator(self, values: Floats) -> Floats:
        """Return, for each element, the size of the function's two highest Legendre coefficients."""
        return np.abs(np.einsum("ki,eis->eks", _TO_LEGENDRE[-2:], values[self.cells])).max(
            axis=(1, 2)
        )

    def rotated(self, shift: float) -> "Line":
        """Return the same elements, with the origin moved to `shift`."""
        edges = np.sort((self.edges[:-1] - shift) % self.period)
        inner = edges[
            (edges > self.lengths.min() / 4) & (edges < self.period - self.lengths.min() / 4)
        ]
        return Line(np.diff(np.r_[0, inner, self.period]))

    def halved(self) -> "Line":
        return Line(np.repeat(self.lengths / 2, 2))

    def adapted(self, values: Floats, tolerance: float) -> "Line":
        """Return a mesh on which the function's error indicator is about `tolerance` everywhere."""
        factors = (tolerance / (self.error_indicator(values) + 1e-300)) ** (1 / (DEGREE - 1))
        wanted = np.minimum(self.lengths * factors.clip(0.3, 2), self.period / 8)
        # The lower envelope of cones around the elements keeps the lengths graded.
        samples = np.interp(
            np.arange(4 * len(wanted) + 1) / 4, np.arange(len(self.edges)), self.edges
        )
        apart = np.abs(samples[:, None] - (self.edges[:-1] + self.lengths / 2))
        outside = np.maximum(np.minimum(apart, self.period - apart) - self.lengths / 2, 0)
        density = 1 / (wanted + _GRADING * outside).min(axis=1)
        count = np.r_[0, np.cumsum(np.diff(samples) * (density[1:] + density[:-1]) / 2)]
        levels = np.linspace(0, count[-1], int(np.ceil(count[-1])) + 1)
        return Line(np.diff(np.interp(levels, count, samples)))


def _basis(points: Floats) -> Floats:
    return legendre.legvander(points, DEGREE) @ _TO_LEGENDRE


class StaticCondensation:
    """A `StaticCondensation` solves a system on a `Line` by eliminating inner nodes first.

    Those are small dense problems, which LAPACK solves all at once. SuperLU is left with an eighth
    of the unknowns. Unknowns are ordered by node and state, followed by `global_unknowns` that
    couple to all elements. `blocks` holds each element's matrix, for its nodes from end to end and
    then for the global unknowns. A singular system raises `LinAlgError` or `RuntimeError`.
    """

    def __init__(self, blocks: Any, q: int, global_unknowns: int = 0) -> None:
        count, size = blocks.shape[:2]
        inner = slice(q, size - global_unknowns - q)
        outer = np.r_[:q, inner.stop : size]
        inverse, of_outer = np.linalg.inv(blocks[:, inner, inner]), blocks[:, outer]
        self._q, self._size = q, count * inner.stop
        self._forward = np.concatenate([inverse, of_outer[:, :, inner] @ inverse], axis=1)
        responses = self._forward @ blocks[:, inner, outer]
        self._backward = responses[:, : -len(outer)].copy()
        ends = (q * np.arange(count)[:, None] + np.arange(2 * q)) % (q * count)
        self._indices = np.hstack(
            [ends, np.tile(q * count + np.arange(global_unknowns), (count, 1))]
        )
        rows, columns = np.broadcast_arrays(self._indices[:, :, None], self._indices[:, None])
        reduced = of_outer[:, :, outer] - responses[:, -len(outer) :]
        matrix = sparse.csc_matrix((reduced.ravel(), (rows.ravel(), columns.ravel())))
        # The order is banded already. The threshold keeps the small rows of the global unknowns
        # from being chosen as pivots too early.
        self._factors = splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0.1)

    def solve(self, rhs: Any) -> Any:
        q, indices = self._q, self._indices
        by_element = rhs[: self._size].reshape(len(indices), -1)
        eliminated = (self._forward @ by_element[:, q:, None])[..., 0]
        reduced = np.concatenate([by_element[:, :q].ravel(), rhs[self._size :]])
        np.subtract.at(reduced, indices.ravel(), eliminated[:, -indices.shape[1] :].ravel())
        outer = self._factors.solve(reduced)
        known = outer[indices]
        inner = eliminated[:, : -indices.shape[1]] - (self._backward @ known[..., None])[..., 0]
        nodal = np.concatenate([known[:, :q], inner], axis=1)
        return np.concatenate([nodal.ravel(), outer[q * len(indices) :]])
