"""One solve of a convergence study, kept in memory."""

import math
import time
from typing import Any

from apm_fem.analysis.pattern import Pattern
from apm_fem.analysis.steady import SteadyTest
from apm_fem.domain.nodes import Nodes
from apm_fem.errors import NumericalError
from apm_fem.fem.manufactured import Manufactured
from apm_fem.fem.norms import relative_errors
from apm_fem.launch.communicators import on_root
from apm_fem.launch.console import Console
from apm_fem.runs.discretisation import start_scheme
from apm_fem.runs.loop import integrate, next_multiple
from apm_fem.runs.probe import Probe
from apm_fem.studies.settings import ConvergenceSettings


class Level:
    """Solves on construction. It is its own observer."""

    pattern: Pattern

    def __init__(
        self, case: ConvergenceSettings, comm: Any, nodes: Nodes | None, console: Console
    ) -> None:
        self._case, self._nodes, self.rows = case, nodes, list[dict[str, Any]]()
        self._steady = SteadyTest(case.steady_tol, [])
        scheme = start_scheme(case, comm, nodes, _ignore)
        self._exact = None
        if case.manufactured:
            torus = comm.bcast(nodes and nodes.torus)
            self._exact = Manufactured(scheme.model, scheme.space, torus, case.rho0)
            scheme.force(self._exact.values(0.0), self._exact.source)
        self._scheme, self._probe = scheme, Probe(scheme, nodes, _ignore)
        started = time.perf_counter()
        try:
            self.stop_reason = integrate(
                scheme, self, [lambda: console.show_progress(scheme.t, case.tmax)]
            )
        except NumericalError as error:
            raise NumericalError(f"The step after t = {scheme.t:g} failed. {error}") from None
        finally:
            console.close()
        self.seconds = time.perf_counter() - started
        self.space, self.clock = scheme.space, scheme.clock
        self._field = scheme.at(self.rows[-1]["t"])
        del self._scheme, self._probe

    def next_time(self) -> float:
        case, last = self._case, self.rows[-1]["t"] if self.rows else 0.0
        if last >= case.tmax:
            return math.inf
        return (
            min(next_multiple(last, case.series_every), case.tmax)
            if case.until_steady
            else case.tmax
        )

    def observe(self, t: float) -> str | None:
        row, self.pattern = self._probe.measure(t)
        self.rows.append(row)
        return "steady" if self._steady.passes(t, self.pattern) else None

    def drift(self, name: str) -> float:
        """How much an observable still varied over the last tenth of the run."""
        late = [row[name] for row in self.rows if row["t"] >= 0.9 * self.rows[-1]["t"]]
        return max(abs(value - late[-1]) for value in late if value is not None)

    def exact_errors(self) -> tuple[float, float]:
        assert self._exact is not None
        return relative_errors(self.space, self._field, self._exact.solution(self.rows[-1]["t"]))

    def differences_from(self, coarser: "Level") -> tuple[float, float]:
        """On this level's mesh. A stripe is first moved onto this one."""
        own, other = self.pattern, coarser.pattern
        alike = own.is_stripe and other.is_stripe and own.profile.winding == other.profile.winding
        shift = own.profile.shift_from(other.profile) * own.profile.normal * alike
        whole = coarser.space.gather(coarser._field)

        def moved() -> Any:
            assert self._nodes is not None and coarser._nodes is not None
            return coarser._nodes.interpolation(self._nodes.positions - shift) @ whole

        return relative_errors(
            self.space, self._field, self.space.scatter(on_root(self.space.comm, moved))
        )


def _ignore(*_: str) -> None:
    """Coarse levels are expected to be under-resolved."""
