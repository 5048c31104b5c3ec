"""The `Solver` of the hydrodynamic equations, and its test of whether a steady state is stable."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from apm_fem.analysis.grid import Grid
from apm_fem.analysis.pattern import Pattern
from apm_fem.analysis.steady import SteadyTest
from apm_fem.arrays import Floats
from apm_fem.cases.solvers import EquationProblem
from apm_fem.domain.nodes import Nodes
from apm_fem.errors import InputError, NumericalError
from apm_fem.fem import backend
from apm_fem.fem.schemes.scheme import IntegratorState, Scheme
from apm_fem.fem.space import LocalSpace
from apm_fem.launch.communicators import from_root, on_all
from apm_fem.launch.job import Job
from apm_fem.launch.threads import threads_per_rank
from apm_fem.model.parameters import Model, require_law_with_fields
from apm_fem.runs.equations.discretisation import (
    make_nodes,
    make_scheme,
    report_walls,
    start_scheme,
)
from apm_fem.runs.equations.probe import Probe
from apm_fem.runs.initial_field import equations_start, external_field, warn_of_oblique_stripe
from apm_fem.runs.observables import Observables
from apm_fem.runs.solver import Measurement, Row
from apm_fem.storage.checkpoint import Checkpoint
from apm_fem.storage.files import Checksum, write_columns
from apm_fem.storage.reader import RunReader, read_unknowns
from apm_fem.theory.dispersion import greatest_growth_rate
from apm_fem.theory.report import describe_stability

_NO_GROWTH = 1e-9  # A growth rate below this counts as zero.
_UNIFORM = 1e-3  # A state is uniform if it varies by less than this fraction of the density.
_ROUNDING = 1e-6  # A ripple below this fraction of the density is a rounding error.


class EquationSolver:
    """An `EquationSolver` starts a case, or resumes it from the checkpoint `saved`.

    A new run uses the nodes that `mesher` returns on rank 0, or else the case's own mesh.
    """

    nodes: Nodes | None
    external_field: Floats | None

    def __init__(
        self,
        case: EquationProblem,
        job: Job,
        mesher: Callable[[], Nodes | None] | None = None,
        saved: Checkpoint | None = None,
    ) -> None:
        self._case, self._comm, self._console = case, job.comm, job.console
        state = dict(saved.state["solver"]) if saved else {}
        self._steadiness = SteadyTest(case.steady_tol, state.pop("steady", []))
        self._greatest_ripple: float = state.pop("greatest_ripple", 0.0)
        self._droplet_state: int | None = state.pop("droplet_state", None)
        self._cached_growth: tuple[Any, float] = None, 0.0
        self.scheme, nodes = (
            self._resumed(saved, IntegratorState(**state)) if saved else self._started(mesher)
        )
        self.nodes, scheme = nodes, self.scheme
        self.step, self._probe = scheme.step, Probe(scheme, nodes, job.console.warn)
        observables = Observables(case, nodes, self._droplet_state)
        self._observables = observables if observables.functions else None
        self._observed(self.t)  # This refuses a faulty observable before anything is written.
        self.versions = backend.versions()
        step = f"tol = {case.tol:g}" if case.tol else f"dt = {scheme.integrator.dt:.4g}"
        if job.console.shows_notes and not case.field_varies:
            job.console.note(
                describe_stability(scheme.model, scheme.integrator.mass / scheme.space.area)
            )
        job.console.note(
            f"{scheme.space.count * case.states:,} unknowns on {job.comm.size} rank(s) "
            f"of {threads_per_rank()} thread(s), {step}"
        )

    @property
    def t(self) -> float:
        return self.scheme.t

    def measure(self, t: float) -> Measurement:
        row, pattern = self._measured(t)
        self._greatest_ripple = max(self._greatest_ripple, pattern.ripple)
        steady = self._case.until_steady and self._steadiness.passes(t, pattern)
        steady = steady and self._survives_disturbance(pattern)
        if self._case.until_steady and not steady and t == self._case.tmax:
            self._console.warn("steady", "The densities are not steady yet. Raise --tmax.")
        return Measurement(row, pattern, "steady" if steady else None)

    def goal_reached(self) -> str | None:
        return None

    def frame(self, t: float) -> Floats:
        return self.scheme.space.at_points(self.scheme.at(t))

    def state(self) -> dict[str, Any]:
        own = {"steady": self._steadiness.history, "greatest_ripple": self._greatest_ripple}
        return (
            dataclasses.asdict(self.scheme.integrator)
            | own
            | {"droplet_state": self._droplet_state}
        )

    def write_arrays(self, path: Path) -> Checksum:
        columns = map(self.scheme.space.at_points, (self.scheme.densities, self.scheme.previous))
        return write_columns(self.scheme.space.comm, path, np.hstack(list(columns)))

    def summary(self, row: Row | None) -> Row:
        scheme, integrator = self.scheme, self.scheme.integrator
        row = row or self._measured(self.t)[0]
        return row | {
            "steps": integrator.steps,
            "dt": integrator.dt,
            "mass_drift": row["mass"] / integrator.mass - 1,
            "mass_correction": integrator.mass_correction,
            "unknowns": scheme.space.count * scheme.model.q,
        }

    def _started(self, mesher: Callable[[], Nodes | None] | None) -> tuple[Scheme, Nodes]:
        case, comm = self._case, self._comm
        if case.field_varies:
            require_law_with_fields(case.build_model())
        nodes = Nodes.distributed(comm, mesher()) if mesher else make_nodes(case, comm)
        space = LocalSpace(comm, nodes)
        self.external_field = field = external_field(case, nodes)
        start, self._droplet_state = equations_start(case, nodes)
        warn_of_oblique_stripe(case, space.region, self._console)
        report_walls(case, space.region, self._console)
        return start_scheme(case, space, self._console.warn, start, field), nodes

    def _resumed(self, saved: Checkpoint, integrator: IntegratorState) -> tuple[Scheme, Nodes]:
        run = on_all(self._comm, lambda: RunReader(saved.folder))
        nodes = run.read_nodes(self._comm)
        self.external_field = field = run.read_external_field(nodes)
        space = LocalSpace(self._comm, nodes)
        now, previous = map(space.from_stored, np.hsplit(read_unknowns(nodes, saved.arrays), 2))
        scheme = make_scheme(
            self._case, space, integrator, now, previous, self._console.warn, field
        )
        return scheme, nodes

    def _measured(self, t: float) -> tuple[Row, Pattern]:
        row, pattern = self._probe.measure(t)
        return row | self._observed(t), pattern

    def _observed(self, t: float) -> Row:
        if not self._observables:
            return {}
        return self._observables(t, self.scheme.space.to_stored(self.scheme.at(t)))

    def _survives_disturbance(self, pattern: Pattern) -> bool:
        if self._case.field_varies:  # Such a field disturbs every state by itself.
            return True
        key = pattern.name, *pattern.means.round(4), round(self._greatest_ripple, 6)
        if key != self._cached_growth[0]:
            arguments = self.scheme.model, self._probe.grid, pattern, self._greatest_ripple
            rate = from_root(self._comm, lambda: _hidden_growth_rate(*arguments))
            self._cached_growth = key, rate
        if warning := _instability_warning(pattern, self._cached_growth[1]):
            self._console.warn("unstable", warning)
        return not self._cached_growth[1] > _NO_GROWTH


def _hidden_growth_rate(
    model: Model, grid: Grid | None, pattern: Pattern, greatest_ripple: float
) -> float:
    """Return the growth rate of the waves that the run cannot have shown.

    A symmetric start stays symmetric, so densities that have stopped changing may still be
    unstable. The rate is 0 if there are no such waves, and NaN if it cannot be found.
    """
    density = float(pattern.means.sum())
    # A ripple that has not decayed is only the imprint of the mesh.
    has_recovered = greatest_ripple > 3 * pattern.ripple + _ROUNDING * density
    if grid is None or not grid.region.is_torus:
        # Walls disturb whatever does not run along them.
        runs_along = pattern.name is not None and pattern.profile.between_walls
        return np.nan if runs_along and not has_recovered else 0.0
    if np.linalg.norm(pattern.deviations) < _UNIFORM * density:
        return _growth_in_uniform_state(model, grid, pattern)
    if pattern.is_stripe and not has_recovered:
        return _growth_of_undulations(model, grid, pattern)
    return 0.0


def _instability_warning(pattern: Pattern, rate: float) -> str | None:
    start = f"The {pattern.name} has stopped changing, but nothing has disturbed it"
    if np.isnan(rate):
        return f"{start}, so it may be unstable. Disturb it with --seed."
    if rate > _NO_GROWTH:
        return (
            f"{start}, and it is unstable: a wave grows at the rate {rate:.2g}. So it does not "
            "count as steady. Disturb it with --seed."
        )
    return None


def _growth_in_uniform_state(model: Model, grid: Grid, pattern: Pattern) -> float:
    """Return the greatest growth rate among the waves that fit the torus and the mesh."""
    first, second = (np.unique(np.geomspace(1, max(n // 2, 1), 24).round()) for n in grid.shape)
    windings = np.stack(np.meshgrid(np.r_[0, first], np.r_[-second, 0, second]), axis=-1)
    wavevectors = 2 * np.pi * windings @ np.linalg.inv(grid.region.periods).T
    return greatest_growth_rate(model, pattern.means, wavevectors)


def _growth_of_undulations(model: Model, grid: Grid, pattern: Pattern) -> float:
    """Return the greatest rate for a straight stripe, or NaN if no stationary stripe is found."""
    from apm_fem.fem.stripes.continuation import find_stripe
    from apm_fem.fem.stripes.undulations import fastest_undulation

    period = pattern.profile.period
    try:
        stripe = find_stripe(model, str(pattern.name), period, float(pattern.means.sum()))
        return fastest_undulation(stripe, grid.region.area / period)[0]
    except (InputError, NumericalError):
        return np.nan
