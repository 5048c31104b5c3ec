"""Periodic finite elements of high degree on a line.

DOLFINx assembles the weak form's terms once, on one element. Every mesh's matrices are those,
scaled by each element's length, so remeshing costs next to nothing.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from apm_fem.arrays import Floats, Indices
from apm_fem.fem import backend, weak_form
from apm_fem.fem.backend import MPI, dolfinx, ufl

DEGREE = 8
_NODES = np.r_[-1, legendre.Legendre.basis(DEGREE).deriv().roots().real, 1]  # Gauss-Lobatto
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_NODES, DEGREE))
_GRADING = 0.6  # how fast element lengths may grow with distance


@cache
def unit_matrices() -> tuple[Floats, ...]:
    """Mass, diffusion and propulsion on an element of unit length, with unit coefficients."""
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
    """Elements of the given `lengths`, from 0 to the period. A field has a row for each node."""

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
        """Mass, diffusion and propulsion for one state."""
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
        """Each element's -(a u')' + b u' + C u. States have an a and a b, and nodes a matrix C."""
        (mass, stiffness, propulsion), q = unit_matrices(), len(diffusion)
        lengths = self.lengths[:, None, None]
        local = local[self.cells].astype(np.result_type(drift, local)).transpose(0, 2, 1, 3)
        blocks = np.multiply((mass * lengths)[:, :, None, :, None], local[:, None], order="C")
        for s in range(q):
            blocks[:, :, s, :, s] += diffusion[s] * stiffness / lengths + drift[s] * propulsion
        return blocks.reshape(len(lengths), (DEGREE + 1) * q, -1)

    def evaluate(self, field: Any, positions: Floats) -> Floats:
        positions = positions % self.period
        cell = np.minimum(np.searchsorted(self.edges, positions, "right"), len(self.lengths)) - 1
        local = 2 * (positions - self.edges[cell]) / self.lengths[cell] - 1
        return np.einsum("pi,pi...->p...", _basis(local), field[self.cells[cell]])

    def greatest(self, values: Floats) -> float:
        """Of a scalar field, also between its nodes."""
        series = values[self.cells] @ _TO_LEGENDRE.T
        best = float(values.max())
        for cell in np.argsort(values[self.cells].max(axis=1))[-2:]:
            turns = legendre.legroots(legendre.legtrim(legendre.legder(series[cell]), 1e-15)).real
            best = max([best, *legendre.legval(turns.clip(-1, 1), series[cell])])
        return float(best)

    def roughness(self, field: Floats) -> Floats:
        """For each element, the size of its two highest Legendre coefficients."""
        return np.abs(np.einsum("ki,eis->eks", _TO_LEGENDRE[-2:], field[self.cells])).max(
            axis=(1, 2)
        )

    def rotated(self, shift: float) -> "Line":
        """The same elements, seen from an origin at `shift`."""
        edges = np.sort((self.edges[:-1] - shift) % self.period)
        inner = edges[
            (edges > self.lengths.min() / 4) & (edges < self.period - self.lengths.min() / 4)
        ]
        return Line(np.diff(np.r_[0, inner, self.period]))

    def halved(self) -> "Line":
        return Line(np.repeat(self.lengths / 2, 2))

    def adapted(self, field: Floats, tolerance: float) -> "Line":
        """A mesh on which the field's roughness is about `tolerance` everywhere."""
        factors = (tolerance / (self.roughness(field) + 1e-300)) ** (1 / (DEGREE - 1))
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
