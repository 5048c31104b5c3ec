"""The lattice as a `Solver`. The time series and the frames are the first replica's."""

import io
import math
from pathlib import Path
from typing import Any

import numpy as np

from apm_fem.analysis.lattice_fields import LatticeViewer
from apm_fem.analysis.lattice_history import History, time_averages
from apm_fem.analysis.observables import bulk_observables
from apm_fem.arrays import Floats
from apm_fem.cases.lattice import LatticeCase
from apm_fem.launch.communicators import Alone, from_root, on_root
from apm_fem.launch.job import Job
from apm_fem.micro.literal import attempt_rate
from apm_fem.micro.replica import Replica
from apm_fem.runs.ensemble import Ensemble, expected_densities
from apm_fem.runs.solver import Measurement, Row, is_multiple
from apm_fem.storage.checkpoint import Checkpoint
from apm_fem.storage.files import write_whole

_NANOSECONDS_PER_EVENT = {"thinning": 20, "rejection-free": 500, "literal": 50}


class LatticeSolver:
    def __init__(
        self, case: Any, job: Job, saved: Checkpoint | None = None, mesher: Any = None
    ) -> None:
        """The lattice is its own mesh. A `LatticeCase` has its samples kept, for the averages."""
        self._case, self._job, self._model = case, job, case.start_model()
        if saved:
            ensemble, self._histories = _restored(case, job.comm, saved)
        else:
            densities = from_root(job.comm, lambda: expected_densities(case))
            ensemble = Ensemble.scattered(case, job.comm, lambda _: densities)
            self._histories = {number: History([], []) for number in ensemble.numbers}
        self.ensemble, self.nodes, self.versions = ensemble, case.lattice().nodes, dict[str, str]()
        self._site_of_point = self.nodes.unknown
        self.viewer = LatticeViewer(self.nodes, ensemble.particles)
        rates = case.rates()
        events = rates.total_hop + rates.q * rates.flip
        if ensemble.method == "literal":
            events = attempt_rate(rates)
        work = events * ensemble.particles * math.ceil(case.replicas / job.comm.size)
        nanoseconds = work * _NANOSECONDS_PER_EVENT[ensemble.method] + 1
        # About half a second between looks at the signals and the wall clock.
        self._stride = 2.0 ** math.floor(math.log2(5e8 / nanoseconds))
        job.console.note(
            f"{ensemble.particles:,} particles, {case.replicas} replica(s), {ensemble.method} method"
        )

    @property
    def t(self) -> float:
        return self.ensemble.t

    def step(self, toward: float) -> None:
        self.ensemble.advance(min(toward, self.t + self._stride))

    def measure(self, t: float) -> Measurement:
        sampled = isinstance(self._case, LatticeCase) and is_multiple(t, self._case.series_every)

        def look(number: int, replica: Replica) -> Any:
            if number and not sampled:
                return None
            densities = replica.counts.astype(float)
            pattern = self.viewer.pattern(densities, with_axes=number == 0)
            if sampled:
                self._histories[number].add(t, densities, pattern, self._model)
            if number:
                return None
            row = {"t": t} | bulk_observables(densities, np.ones(len(densities)), Alone())
            order = max(row[f"m_{s + 1}"] for s in range(self._case.q)) / row["rho_mean"]
            row |= {"m_max": order, "pattern": pattern.name, "state": pattern.state}
            return Measurement(row, pattern)

        return self._job.comm.bcast(self.ensemble.each(look).get(0))

    def field(self, t: float) -> Floats:
        first = self.ensemble.each(lambda _, replica: replica.counts).get(0)
        return np.zeros((0, self._case.q)) if first is None else 1.0 * first[self._site_of_point]

    def state(self) -> dict[str, Any]:
        return {"t": self.t, "particles": self.ensemble.particles, "method": self.ensemble.method}

    def write_arrays(self, path: Path) -> None:
        own = {
            f"{number}/{part}/{key}": array
            for number, state in self.ensemble.each(lambda _, replica: replica.state()).items()
            for part, arrays in [("state", state), ("history", self._histories[number].arrays())]
            for key, array in arrays.items()
        }
        parts = self._job.comm.gather(own)

        def write() -> None:
            archive = io.BytesIO()
            np.savez(archive, **{name: array for part in parts for name, array in part.items()})
            write_whole(path, archive.getvalue())

        on_root(self._job.comm, write)

    def summary(self, row: Row | None) -> Row:
        case, ensemble, t = self._case, self.ensemble, row["t"] if row else self.t
        burn_in = case.burn_in_for(t)
        result, doubts, profile = time_averages(
            ensemble.from_all(self._histories), burn_in, self._model
        )
        if doubts:
            self._job.console.warn(
                "equilibrium",
                f"The run may not have equilibrated: {'; '.join(doubts)}. Raise --tmax or --burn-in.",
            )

        mean = ensemble.particles / (case.L * case.Ly)
        head = {"particles": ensemble.particles, "rho_mean": mean, "t": t, "burn_in": burn_in}
        tail = {"equilibrated": not doubts, "replicas": case.replicas, "method": ensemble.method}
        return head | result | tail | {"mean_profile": profile}


def _restored(
    case: LatticeCase, comm: Any, saved: Checkpoint
) -> tuple[Ensemble, dict[int, History]]:
    groups: dict[str, dict[str, Any]] = {}
    with np.load(saved.arrays, allow_pickle=False) as stored:
        for name in stored.files:
            number, part, key = name.split("/")
            if int(number) % comm.size == comm.rank:
                groups.setdefault(f"{number}/{part}", {})[key] = stored[name]
    state = saved.state["solver"]
    ensemble = Ensemble(
        case, comm, state["particles"], lambda n: groups[f"{n}/state"], state["method"]
    )
    ensemble.t = state["t"]
    return ensemble, {n: History.from_arrays(**groups[f"{n}/history"]) for n in ensemble.numbers}
