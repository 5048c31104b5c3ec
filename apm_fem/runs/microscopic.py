"""Monte Carlo runs, new and resumed. The time series and the frames are the first replica's."""

import io
import math
from pathlib import Path
from typing import Any

import numpy as np

from apm_fem.analysis.lattice_fields import LatticeViewer
from apm_fem.analysis.lattice_history import History, time_averages
from apm_fem.analysis.observables import bulk_observables
from apm_fem.analysis.pattern import Pattern
from apm_fem.arrays import Floats
from apm_fem.cases.lattice import LatticeCase
from apm_fem.launch.communicators import Alone, from_root, on_root
from apm_fem.launch.job import Job
from apm_fem.micro.literal import attempt_rate
from apm_fem.micro.replica import Replica
from apm_fem.runs.ensemble import Ensemble, expected_densities
from apm_fem.runs.loop import is_multiple
from apm_fem.runs.recorder import Recorder
from apm_fem.runs.supervisor import Supervisor
from apm_fem.storage.files import write_whole
from apm_fem.storage.layout import LATTICE
from apm_fem.storage.run import Run
from apm_fem.storage.writer import RunFolder

_NANOSECONDS_PER_EVENT = {"thinning": 20, "rejection-free": 500, "literal": 50}


def start(case: LatticeCase, job: Job, folder: RunFolder) -> Run:
    densities = from_root(job.comm, lambda: expected_densities(case))
    solver = _Solver(case, job, folder, Ensemble.scattered(case, job.comm, lambda _: densities))
    folder.create(case, solver.nodes, case.q)
    supervisor = Supervisor(job, case, solver, Recorder(case, solver, folder, {}), folder)
    supervisor.save()
    folder.describe(LATTICE, case, {})
    return supervisor.run()


def resume(
    case: LatticeCase, job: Job, folder: RunFolder, saved: dict[str, Any], arrays: Path
) -> Run:
    with np.load(arrays, allow_pickle=False) as stored:
        groups: dict[str, dict[str, Any]] = {}
        for name in stored.files:
            number, part, key = name.split("/")
            if int(number) % job.comm.size == job.comm.rank:
                groups.setdefault(f"{number}/{part}", {})[key] = stored[name]
    state = saved["solver"]
    ensemble = Ensemble(
        case, job.comm, state["particles"], lambda n: groups[f"{n}/state"], state["method"]
    )
    ensemble.t = state["t"]
    solver = _Solver(case, job, folder, ensemble)
    solver.histories = {n: History.from_arrays(**groups[f"{n}/history"]) for n in ensemble.numbers}
    groups.clear()
    folder.rewind(saved["recorder"]["counts"], case, {})
    return Supervisor(
        job, case, solver, Recorder(case, solver, folder, saved["recorder"]), folder
    ).run()


class _Solver:
    """An ensemble as the supervisor and the recorder see it."""

    def __init__(self, case: LatticeCase, job: Job, folder: RunFolder, ensemble: Ensemble) -> None:
        self._case, self._job, self._folder, self._ensemble = case, job, folder, ensemble
        self._model, self.nodes = case.start_model(), case.lattice().nodes
        self._viewer = LatticeViewer(self.nodes, ensemble.particles)
        self.histories = {number: History([], []) for number in ensemble.numbers}
        rates = case.rates()
        events = (
            attempt_rate(rates)
            if ensemble.method == "literal"
            else rates.total_hop + rates.q * rates.flip
        )
        work = events * ensemble.particles * math.ceil(case.replicas / job.comm.size)
        # About half a second between looks at the signals and the wall clock.
        self._stride = 2.0 ** math.floor(
            math.log2(5e8 / (work * _NANOSECONDS_PER_EVENT[ensemble.method] + 1))
        )
        job.console.note(
            f"{ensemble.particles:,} particles, {case.replicas} replica(s), {ensemble.method} method"
        )

    @property
    def t(self) -> float:
        return self._ensemble.t

    def step(self, toward: float) -> None:
        self._ensemble.advance(min(toward, self.t + self._stride))

    def measure(self, t: float) -> tuple[dict[str, Any], Pattern]:
        sampled = is_multiple(t, self._case.series_every)

        def look(number: int, replica: Replica) -> Any:
            densities = replica.counts.astype(float)
            pattern = self._viewer.pattern(densities, with_axes=number == 0)
            if sampled:
                self.histories[number].add(t, densities, pattern, self._model)
            if number:
                return None
            row = {"t": t} | bulk_observables(densities, np.ones(len(densities)), Alone())
            order = max(row[f"m_{s + 1}"] for s in range(self._case.q)) / row["rho_mean"]
            return row | {"m_max": order, "pattern": pattern.name, "state": pattern.state}, pattern

        return self._job.comm.bcast(self._ensemble.each(look).get(0))

    def field(self, t: float) -> Floats:
        counts = self._ensemble.each(lambda _, replica: replica.counts)
        return (
            counts[0][self.nodes.unknown].astype(float)
            if 0 in counts
            else np.zeros((0, self._case.q))
        )

    def state(self) -> dict[str, Any]:
        return {"t": self.t, "particles": self._ensemble.particles, "method": self._ensemble.method}

    def write_arrays(self, path: Path) -> None:
        own = {
            f"{number}/{part}/{key}": array
            for number, state in self._ensemble.each(lambda _, replica: replica.state()).items()
            for part, arrays in [("state", state), ("history", self.histories[number].arrays())]
            for key, array in arrays.items()
        }
        parts = self._job.comm.gather(own)

        def write() -> None:
            archive = io.BytesIO()
            np.savez(archive, **{name: array for part in parts for name, array in part.items()})
            write_whole(path, archive.getvalue())

        on_root(self._job.comm, write)

    def row_now(self) -> dict[str, Any]:
        return {"t": self.t}

    def summary(self, row: dict[str, Any]) -> dict[str, Any]:
        case, ensemble, layout = self._case, self._ensemble, self._folder.layout
        burn_in = case.burn_in_for(row["t"])
        result, doubts, profile = time_averages(
            ensemble.from_all(self.histories), burn_in, self._model
        )
        if doubts:
            self._job.console.warn(
                "equilibrium",
                f"The run may not have equilibrated: {'; '.join(doubts)}. Raise --tmax or --burn-in.",
            )

        def write_profile() -> None:
            layout.mean_profile.unlink(missing_ok=True)
            if profile is not None:
                lines = [
                    "position,rho,rho_error,m,m_error",
                    *(",".join(map(str, r)) for r in profile),
                ]
                write_whole(layout.mean_profile, "\n".join(lines) + "\n")

        on_root(self._job.comm, write_profile)
        mean = ensemble.particles / self.nodes.count
        head = {
            "particles": ensemble.particles,
            "rho_mean": mean,
            "t": row["t"],
            "burn_in": burn_in,
        }
        return (
            head
            | result
            | {"equilibrated": not doubts, "replicas": case.replicas, "method": ensemble.method}
        )
