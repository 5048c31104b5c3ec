"""How long a step of the paper's scheme may be, with what it lags: the flips, and restricted hops."""

import math
from functools import cache
from typing import Any

import numpy as np
import scipy.linalg

from apm_fem.arrays import Floats
from apm_fem.fem import weak_form
from apm_fem.fem.backend import dolfinx, ufl
from apm_fem.fem.exchange import as_vector
from apm_fem.fem.space import PeriodicSpace
from apm_fem.model.hopping import Hopping, hopping_of
from apm_fem.model.parameters import Model
from apm_fem.theory.step_limit import extreme_rows, largest_step

_RUNGS = 8  # densities in an octave at which the flips are looked at
_ITERATIONS = 30  # leave the greatest eigenvalue within about a percent


class _FlipLimit:
    """The least limit of the homogeneous states in a range of total densities."""

    def __init__(self, model: Model, field: Floats | None) -> None:
        self._at = lambda density: largest_step(model, density, field)
        self._on_rung = cache(lambda rung: self._at(2 ** (rung / _RUNGS)))
        self._on_rungs = cache(
            lambda first, last: min(map(self._on_rung, range(first, last + 1)), default=math.inf)
        )

    def __call__(self, least: float, peak: float) -> float:
        first, last = math.ceil(_RUNGS * math.log2(least)), math.floor(_RUNGS * math.log2(peak))
        return min(self._at(least), self._on_rungs(first, last), self._at(peak))


class StepLimit:
    """Of flips and hops together, and the same on all ranks."""

    def __init__(self, model: Model, space: PeriodicSpace, field: Floats | None) -> None:
        if field is not None:
            field = np.vstack(space.comm.allgather(extreme_rows(field) if len(field) else field))
        self._of_flips, self._hopping = _FlipLimit(model, field), hopping_of(model)
        self._hop_rate = _fastest_hop_rate(model, space) if self._hopping else 0.0

    def __call__(self, least: float, peak: float) -> float:
        limit = self._of_flips(least, peak)
        rate = self._hop_rate * _lagged_excess(self._hopping, least, peak) if self._hopping else 0
        return min(limit, 2 / rate) if rate > 0 else limit


def _lagged_excess(hopping: Hopping, least: float, peak: float) -> float:
    """The greatest rho |f'| - f: by how much the lagged part of the flux outweighs the rest.

    A wave that free transport damps at the complex rate z gains (1 - dt rho |f'| z) / (1 + dt f z)
    in a step. That stays within 1 while dt (rho |f'| - f) |z|^2 / Re z < 2.
    """
    density = peak if hopping.kind == "hard" else min(max(2 / hopping.constant, least), peak)
    return float(-density * hopping.slope(density) - hopping.factor(density))


def _fastest_hop_rate(model: Model, space: PeriodicSpace) -> float:
    """The greatest |z|^2 / Re z: the mesh's shortest waves set it, or the longest, at v^2 / D."""
    rho, w = ufl.TrialFunction(space.scalar), ufl.TestFunction(space.scalar)
    mass, tensors = space.assemble(weak_form.mass(rho, w)), model.diffusion_tensors
    rates = [model.speed**2 / tensors[0, 0, 0] if tensors[0, 0, 0] else 0.0]
    for tensor in np.unique(tensors.round(12), axis=0):
        form = weak_form.diffusion(dolfinx.fem.Constant(space.mesh, tensor), rho, w)
        rates.append(_greatest_eigenvalue(space, space.assemble(form), mass))
    return max(rates)


def _greatest_eigenvalue(space: PeriodicSpace, stiffness: Any, mass: Any) -> float:
    """By LOBPCG with one vector. SciPy's is serial, and SLEPc is not installed with every DOLFINx."""

    def with_products(values: Floats) -> Floats:
        rows = np.array([values] * 3) / (space.norm(values) or 1)
        for matrix, row in zip((stiffness, mass), rows[1:]):
            matrix.mult(*(as_vector(space.comm, each[:, None]) for each in (rows[0], row)))
        return rows

    diagonal = mass.getDiagonal().array.copy()
    # Noise that does not depend on the ranks.
    stored = space.stored()
    numbers = space.from_stored(stored.first + np.arange(len(stored.weights), dtype=float))
    best = with_products(np.sin(1e3 * np.sqrt(1 + numbers)) / diagonal)
    value = space.comm.allreduce(best[0] @ best[1]) / space.comm.allreduce(best[0] @ best[2])
    moves: list[Floats] = []
    for _ in range(_ITERATIONS):
        basis = np.array([best, with_products((best[1] - value * best[2]) / diagonal), *moves])
        small, gram = (space.comm.allreduce(basis[:, 0] @ basis[:, k].T) for k in (1, 2))
        if np.linalg.cond(gram) > 1e10:  # converged
            break
        values, vectors = scipy.linalg.eigh(small, gram)
        value, best = values[-1], np.tensordot(vectors[:, -1], basis, 1)
        move = np.tensordot(vectors[1:, -1], basis[1:], 1)
        moves = [move / (space.norm(move[0]) or 1)]
        best /= space.norm(best[0])
    return float(value)
