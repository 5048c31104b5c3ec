"""The hydrodynamic equations as a `Solver`."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from apm_fem.analysis.pattern import Pattern
from apm_fem.analysis.steady import SteadyTest
from apm_fem.arrays import Floats
from apm_fem.cases.equations import EquationProblem
from apm_fem.domain.nodes import Nodes
from apm_fem.domain.shares.share import Share, Unknowns
from apm_fem.fem import backend
from apm_fem.fem.schemes.scheme import Clock, Scheme
from apm_fem.fem.space import PeriodicSpace
from apm_fem.launch.communicators import from_root, on_all
from apm_fem.launch.job import Job
from apm_fem.launch.threads import threads_per_rank
from apm_fem.model.parameters import require_law_with_fields
from apm_fem.runs.equations import stability
from apm_fem.runs.equations.discretisation import (
    make_nodes,
    make_scheme,
    start_scheme,
    tell_of_walls,
)
from apm_fem.runs.equations.probe import Probe
from apm_fem.runs.initial_field import equations_start, external_field, warn_of_oblique_stripe
from apm_fem.runs.observables import Observables
from apm_fem.runs.solver import Measurement, Row
from apm_fem.storage.checkpoint import Checkpoint
from apm_fem.storage.files import Checksum, write_columns
from apm_fem.storage.reader import RunReader
from apm_fem.storage.shares import read_external_field, read_share, read_unknowns
from apm_fem.theory.report import orientation


class EquationSolver:
    nodes: Share | Nodes | None
    external_field: Floats | None

    def __init__(
        self,
        case: EquationProblem,
        job: Job,
        mesher: Callable[[], Nodes | None] | None = None,
        saved: Checkpoint | None = None,
    ) -> None:
        """On the mesh that `mesher` gives rank 0, or else on the case's own."""
        self._case, self._comm, self._console = case, job.comm, job.console
        state = dict(saved.state["solver"]) if saved else {}
        self._steadiness = SteadyTest(case.steady_tol, state.pop("steady", []))
        self._greatest_ripple: float = state.pop("greatest_ripple", 0.0)
        self._droplet_state: int | None = state.pop("droplet_state", None)
        self._judged: tuple[Any, float] = None, 0.0
        self.scheme, stored = (
            self._resumed(saved, Clock(**state)) if saved else self._started(mesher)
        )
        scheme = self.scheme
        self.step, self._probe = scheme.step, Probe(scheme, stored, job.console.warn)
        observables = Observables(case, stored, self._droplet_state)
        self._observables = observables if observables.functions else None
        self._observed(self.t)  # so that a faulty observable is refused before anything is written
        self.versions = backend.versions()
        step = f"tol = {case.tol:g}" if case.tol else f"dt = {scheme.clock.dt:.4g}"
        if job.console.is_heard and not case.field_varies:
            job.console.note(orientation(scheme.model, scheme.clock.mass / scheme.space.area))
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
            self._console.warn("steady", "The field is not steady yet. Raise --tmax.")
        return Measurement(row, pattern, "steady" if steady else None)

    def goal_reached(self) -> str | None:
        return None

    def field(self, t: float) -> Floats:
        return self.scheme.space.at_points(self.scheme.at(t))

    def state(self) -> dict[str, Any]:
        own = {"steady": self._steadiness.history, "greatest_ripple": self._greatest_ripple}
        return dataclasses.asdict(self.scheme.clock) | own | {"droplet_state": self._droplet_state}

    def write_arrays(self, path: Path) -> Checksum:
        fields = map(self.scheme.space.at_points, (self.scheme.densities, self.scheme.previous))
        return write_columns(self.scheme.space.comm, path, np.hstack(list(fields)))

    def summary(self, row: Row | None) -> Row:
        scheme, clock = self.scheme, self.scheme.clock
        row = row or self._measured(self.t)[0]
        return row | {
            "steps": clock.steps,
            "dt": clock.dt,
            "mass_drift": row["mass"] / clock.mass - 1,
            "mass_correction": clock.mass_correction,
            "unknowns": scheme.space.count * scheme.model.q,
        }

    def _started(self, mesher: Callable[[], Nodes | None] | None) -> tuple[Scheme, Unknowns]:
        case, comm = self._case, self._comm
        if case.field_varies:
            require_law_with_fields(case.model())
        self.nodes = mesher() if mesher else make_nodes(case, comm)
        space = PeriodicSpace(comm, self.nodes)
        stored = space.stored()
        self.external_field = field = external_field(case, stored)
        start, self._droplet_state = equations_start(case, stored)
        warn_of_oblique_stripe(case, space.region, self._console)
        tell_of_walls(case, space.region, self._console)
        return start_scheme(case, space, self._console.warn, start, field), stored

    def _resumed(self, saved: Checkpoint, clock: Clock) -> tuple[Scheme, Unknowns]:
        run = on_all(self._comm, lambda: RunReader(saved.folder))
        self.nodes = share = read_share(self._comm, run)
        self.external_field = field = read_external_field(share, run)
        space = PeriodicSpace(self._comm, share)
        now, previous = map(space.from_stored, np.hsplit(read_unknowns(share, saved.arrays), 2))
        scheme = make_scheme(self._case, space, clock, now, previous, self._console.warn, field)
        return scheme, space.stored()

    def _measured(self, t: float) -> tuple[Row, Pattern]:
        row, pattern = self._probe.measure(t)
        return row | self._observed(t), pattern

    def _observed(self, t: float) -> Row:
        if not self._observables:
            return {}
        return self._observables(t, self.scheme.space.to_stored(self.scheme.at(t)))

    def _survives_disturbance(self, pattern: Pattern) -> bool:
        if self._case.field_varies:  # which itself disturbs every state
            return True
        key = pattern.name, *pattern.means.round(4), round(self._greatest_ripple, 6)
        if key != self._judged[0]:
            arguments = self.scheme.model, self._probe.grid, pattern, self._greatest_ripple
            self._judged = key, from_root(self._comm, lambda: stability.growth_rate(*arguments))
        if doubt := stability.doubt(pattern, self._judged[1]):
            self._console.warn("unstable", doubt)
        return not self._judged[1] > stability.NO_GROWTH
