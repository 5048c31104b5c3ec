"""The paper's scheme is backward Euler on a fixed step, with the flips' couplings K lagged.

The hop factor of restricted hopping is lagged too. Both limit the stable step, as `StepLimit`
computes.
"""

import math
import weakref
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import scipy.linalg

from apm_fem.arrays import Floats
from apm_fem.errors import InputError, NumericalError
from apm_fem.fem import krylov, options, weak_form
from apm_fem.fem.backend import MPI, dolfinx, ufl
from apm_fem.fem.exchange import as_vector
from apm_fem.fem.kernels.flips import NodalFlips
from apm_fem.fem.schemes.assembled import AssembledStep
from apm_fem.fem.schemes.scheme import SHORTEST_STEP, IntegratorState, Scheme, Warn, check_flips
from apm_fem.fem.schemes.step_solvers import StepSolver, TunedStep
from apm_fem.fem.space import LocalSpace
from apm_fem.model.hopping import Hopping, hopping_of
from apm_fem.model.parameters import Model
from apm_fem.model.system_model import AnyModel, flips_of
from apm_fem.theory.step_limit import extreme_rows, largest_step, largest_step_at

_MARGIN = 0.8  # An automatic step is at most this fraction of the stability limit.
_PER_OCTAVE = 8  # The flips' limit is computed at this many densities for each factor of two.
_LOBPCG_ITERATIONS = 30  # These leave the greatest eigenvalue within about a percent.
_MAX_OSCILLATIONS = 10
_STEPS_PER_SAMPLE = 16


class PaperScheme(Scheme):
    """The `PaperScheme` takes equal steps, and interpolates between them at output times.

    With `automatic`, an unstable first dt is shortened, and dt is halved when the density leaves
    its stable range. Without it, an unstable first dt is refused.
    """

    order = 1

    def __init__(
        self,
        model: AnyModel,
        space: LocalSpace,
        integrator: IntegratorState,
        densities: Floats,
        previous: Floats,
        *,
        rtol: float,
        automatic: bool,
        assembled: bool,
        warn: Warn,
        field: Floats | None = None,
    ) -> None:
        super().__init__(model, space, integrator, densities, previous, field, warn)
        self._rtol, self._automatic = rtol, automatic
        self._limit: Callable[[float, float], float]
        if isinstance(flips_of(model), Model):
            self._limit = StepLimit(model, space, self.field)
        else:
            self._limit = _SampledLimit(self)
        if not integrator.steps:
            limit = self._limit(self.min_density, self.max_density)
            if automatic:
                integrator.dt = min(integrator.dt, _safe_step(limit))
            elif not integrator.dt < limit:
                raise InputError(self._past_limit(limit))
        needs_matrix = krylov.user_chose_preconditioner() or krylov.user_chose_matrix()
        is_assembled = assembled or space.degree > 1 or needs_matrix
        self._solver_class = AssembledStep if is_assembled else TunedStep
        self._oscillations = self._earlier_iterations = 0
        self._make_solver()
        if options.has_unchecked():
            self._solver.read_options(densities)
        options.refuse_unused(space.comm)

    @property
    def iterations(self) -> int:
        return self._earlier_iterations + self._solver.iterations

    @property
    def _tolerance(self) -> float:
        return self._solver.tolerance

    def step(self, toward: float) -> None:
        try:
            self._step()
        except NumericalError:
            check_flips(self.space.comm, self.model, self.densities)
            raise

    def _step(self) -> None:
        integrator = self.integrator
        try:
            limit = self._limit(self.min_density, self.max_density)
        except InputError as error:  # The densities have outgrown the flip law's range.
            raise NumericalError(*error.args) from None
        while self._automatic and not self._is_trial and integrator.dt > 0.95 * limit:
            if limit < SHORTEST_STEP:
                raise NumericalError(self._past_limit(limit))
            integrator.dt /= 2
            self._warn(
                f"dt {integrator.dt}",
                f"The density ranges from {self.min_density:.4g} to {self.max_density:.4g} at "
                f"t = {integrator.t:g}, so dt is now {integrator.dt:g}.",
            )
        if integrator.dt != self._solver_dt:
            self._earlier_iterations = self.iterations
            del self._solver  # Two solvers at once would double the memory.
            self._make_solver()
        past_limit = integrator.dt > limit
        reason = self._past_limit(limit) if past_limit else ""
        try:
            # Count the steps rather than sum them, so that rounding does not build up.
            t = (round(integrator.t / integrator.dt) + 1) * integrator.dt
            new = self._solver(
                self.densities, integrator.dt * self.source(t) if self.source else None
            )
            if past_limit:
                self._warn("dt", reason)
                self._watch_for_oscillation(new)
            self._accept(new, t)
        except NumericalError as error:
            raise NumericalError(f"{error} {reason}".strip()) from None

    def _make_solver(self) -> None:
        self._solver_dt = self.integrator.dt
        self._solver: StepSolver = self._solver_class(
            self.model, self.space, self._solver_dt, self._rtol, self.field
        )

    def _past_limit(self, limit: float) -> str:
        return (
            f"dt = {self.integrator.dt:g} is past the stability limit of the paper's scheme, "
            f"{limit:.4g} for densities from {self.min_density:.4g} to {self.max_density:.4g}. "
            f"Use --dt {_safe_step(limit):.3g} or less, or leave --dt out."
        )

    def _watch_for_oscillation(self, new: Floats) -> None:
        """Raise an error if the densities keep oscillating from step to step.

        A narrow or passing peak may exceed the step limit harmlessly, so that alone is no error.
        """
        second_difference, trend = (
            self.space.comm.allreduce(np.abs(change).max(initial=0), op=MPI.MAX)
            for change in (new - 2 * self.densities + self.previous, new - self.previous)
        )
        self._oscillations = (
            self._oscillations + 1 if second_difference > max(trend, 1e-9 * self.max_density) else 0
        )
        if self._oscillations > _MAX_OSCILLATIONS:
            raise NumericalError("The densities oscillate from step to step.")


def _safe_step(limit: float) -> float:
    """Return a step safely below the limit, of the form 1 / n so that steps meet whole times."""
    return 1 / max(math.ceil(1 / (_MARGIN * max(limit, SHORTEST_STEP))), 1)


class _FlipLimit:
    """A `_FlipLimit` gives the least step limit of the homogeneous states in a range of densities."""

    def __init__(self, model: Model, field: Floats | None) -> None:
        self._at = lambda density: largest_step(model, density, field)
        self._at_level = cache(lambda level: self._at(2 ** (level / _PER_OCTAVE)))
        self._over_levels = cache(
            lambda first, last: min(map(self._at_level, range(first, last + 1)), default=math.inf)
        )

    def __call__(self, low: float, high: float) -> float:
        first, last = (
            math.ceil(_PER_OCTAVE * math.log2(low)),
            math.floor(_PER_OCTAVE * math.log2(high)),
        )
        return min(self._at(low), self._over_levels(first, last), self._at(high))


class StepLimit:
    """A `StepLimit` gives the longest stable step for total densities from `low` to `high`.

    It covers both flips and restricted hops, and is the same on all ranks.
    """

    def __init__(self, model: AnyModel, space: LocalSpace, field: Floats | None) -> None:
        flips = flips_of(model)
        assert isinstance(flips, Model), "Only the Potts form of the flips has known steady states."
        if field is not None:
            field = np.vstack(space.comm.allgather(extreme_rows(field) if len(field) else field))
        self._of_flips, self._hopping = _FlipLimit(flips, field), hopping_of(model)
        self._hop_rate = _fastest_hop_rate(model, space) if self._hopping else 0.0

    def __call__(self, low: float, high: float) -> float:
        limit = self._of_flips(low, high)
        rate = self._hop_rate * _lagged_excess(self._hopping, low, high) if self._hopping else 0
        return min(limit, 2 / rate) if rate > 0 else limit


class _SampledLimit:
    """A `_SampledLimit` is the step limit of general flips, whose steady states are not known.

    It looks at the nodes where the flips are fastest. That costs several evaluations of the flips,
    so it is repeated only now and then, once the first steps are over.
    """

    def __init__(self, scheme: Scheme) -> None:
        self._scheme, self._flips = weakref.proxy(scheme), NodalFlips(scheme.model)
        self._limit, self._sampled = math.inf, -1

    def __call__(self, low: float, high: float) -> float:
        scheme, steps = self._scheme, self._scheme.integrator.steps
        is_due = steps % _STEPS_PER_SAMPLE == 0 or steps < _STEPS_PER_SAMPLE or self._sampled < 0
        if is_due and steps != self._sampled:
            own = scheme.densities[self._flips.candidate_rows(scheme.densities)]
            states = np.vstack(scheme.space.comm.allgather(own))
            # Choosing again among the ranks' choices makes the limit the same on any partition.
            states = states[self._flips.candidate_rows(states)]
            self._limit, self._sampled = largest_step_at(scheme.model, states), steps
        return self._limit


def _lagged_excess(hopping: Hopping, low: float, high: float) -> float:
    """Return the greatest rho |f'| - f, by which the lagged part of the flux outweighs the rest.

    A step multiplies a wave that free transport damps at the complex rate z by (1 - dt rho |f'| z)
    / (1 + dt f z). That is at most 1 in size while dt (rho |f'| - f) |z|^2 / Re z < 2.
    """
    density = high if hopping.kind == "hard" else min(max(2 / hopping.constant, low), high)
    return float(-density * hopping.slope(density) - hopping.factor(density))


def _fastest_hop_rate(model: AnyModel, space: LocalSpace) -> float:
    """Return the greatest |z|^2 / Re z over the damping rates z of free transport.

    Either the mesh's shortest waves set it, or the longest ones, for which it is v^2 / D.
    """
    rho, w = ufl.TrialFunction(space.scalar), ufl.TestFunction(space.scalar)
    mass, tensors = space.assemble(weak_form.mass(rho, w)), model.diffusion_tensors
    rates = [model.speed**2 / tensors[0, 0, 0] if tensors[0, 0, 0] else 0.0]
    for tensor in np.unique(tensors.round(12), axis=0):
        form = weak_form.diffusion(dolfinx.fem.Constant(space.mesh, tensor), rho, w)
        rates.append(_greatest_eigenvalue(space, space.assemble(form), mass))
    return max(rates)


def _greatest_eigenvalue(space: LocalSpace, stiffness: Any, mass: Any) -> float:
    """Return the greatest eigenvalue of (stiffness, mass), by LOBPCG with one vector.

    SciPy's LOBPCG is serial, and SLEPc is not installed with every DOLFINx.
    """

    def with_products(values: Floats) -> Floats:
        rows = np.array([values] * 3) / (space.norm(values) or 1)
        for matrix, row in zip((stiffness, mass), rows[1:]):
            matrix.mult(*(as_vector(space.comm, each[:, None]) for each in (rows[0], row)))
        return rows

    diagonal = mass.getDiagonal().array.copy()
    # Start from noise that does not depend on the number of ranks.
    numbers = space.stored_numbers()
    best = with_products(np.sin(1e3 * np.sqrt(1 + numbers)) / diagonal)
    value = space.comm.allreduce(best[0] @ best[1]) / space.comm.allreduce(best[0] @ best[2])
    directions: list[Floats] = []
    for _ in range(_LOBPCG_ITERATIONS):
        basis = np.array([best, with_products((best[1] - value * best[2]) / diagonal), *directions])
        projected, gram = (space.comm.allreduce(basis[:, 0] @ basis[:, k].T) for k in (1, 2))
        if np.linalg.cond(gram) > 1e10:  # The basis degenerates once the iteration has converged.
            break
        values, vectors = scipy.linalg.eigh(projected, gram)
        value, best = values[-1], np.tensordot(vectors[:, -1], basis, 1)
        direction = np.tensordot(vectors[1:, -1], basis[1:], 1)
        directions = [direction / (space.norm(direction[0]) or 1)]
        best /= space.norm(best[0])
    return float(value)
