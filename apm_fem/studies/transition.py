"""This study locates the lattice's order-disorder transition at epsilon = 0, by Binder cumulants.

Each replica of each point is a task. It stores only its samples of m_max, because the measurements
of a run folder would cost more than these small lattices do.
"""

import io
import time
import zipfile
from concurrent.futures import Executor
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from apm_fem.analysis.lattice_averages import order_statistics, with_errors
from apm_fem.analysis.relaxation import RelaxationTimes, relaxation_doubts
from apm_fem.analysis.statistics import check_equilibration
from apm_fem.arrays import Floats, Indices
from apm_fem.cases.commands import (
    TransitionSettings,
)
from apm_fem.cases.settings import Values
from apm_fem.cases.solvers import LatticeCase
from apm_fem.errors import InputError
from apm_fem.launch.communicators import from_root, on_root
from apm_fem.launch.environment import worker_count
from apm_fem.launch.job import Job
from apm_fem.micro.algorithms import choose_method, factory
from apm_fem.micro.replica import State
from apm_fem.model.parameters import magnetisations
from apm_fem.runs.cost import expected_seconds
from apm_fem.runs.fingerprint import Fingerprint
from apm_fem.runs.lattice.ensemble import LatticeStart
from apm_fem.storage.files import write_whole
from apm_fem.storage.layout import require_known_format
from apm_fem.studies.result import FORMAT, Result, Rows, StudyFolder, listing
from apm_fem.studies.tasks import Task, TaskRunner, require_same_study

if TYPE_CHECKING:
    from apm_fem.plots.style import Figure

_SAMPLES, _RESAMPLINGS = 2000, 400
_SECONDS_BETWEEN_POLLS, _SECONDS_BETWEEN_SAVES = 0.2, 60
_GRID = "densities", "sizes"
_NO_CROSSING = dict.fromkeys(["rho_transition", "rho_transition_error", "equilibrated"])


class Transition(Result):
    _stem: ClassVar = "transition"

    def __str__(self) -> str:
        return listing(self, points=self["points"])

    def plot(self) -> "Figure":
        from apm_fem.plots.study_pictures import draw_transition

        return draw_transition(self, self._case)


def transition(case: TransitionSettings, executor: Executor | None) -> Transition:
    points = [
        _replicas(case, size, density)
        for size in sorted(set(case.sizes))
        for density in sorted(set(case.densities))
    ]
    with Job.of(case) as job:
        on_root(job.comm, lambda: _require_runnable(points))
        study = StudyFolder(Transition, case, job)
        with study.locked("transition-points") as folder:
            whole = Fingerprint.of(case, extendable=_GRID)
            on_root(job.comm, lambda: require_same_study(folder, whole, case.overwrite))
            each = Fingerprint.of(case, ignored=_GRID)
            tasks = [
                Task(one.name, each, expected_seconds(one.case) / case.replicas, one.run)
                for point in points
                for one in point
            ]
            threads = worker_count(case.workers, job.comm.size)
            outcomes = TaskRunner(
                folder, job, case.overwrite, executor, threads, keeps_current_work=True
            ).run(tasks)
            outcomes.require_some_success()
            done = [x for x in points if all(outcomes.of[one.name].status == "done" for one in x)]
            rows = from_root(job.comm, lambda: [_row(point, folder) for point in done])
            # A failed replica leaves a gap in the grid, and the cumulants might cross inside it.
            is_whole = len(done) == len(points) and not outcomes.stop_reason
            crossing = locate(rows) if is_whole else _NO_CROSSING | {"notes": []}
            if crossing["equilibrated"] is False:
                job.console.warn(
                    "equilibrium",
                    "The crossing lies between points that have not equilibrated, so it may depend "
                    "on --start and --tmax by more than its error bar.",
                )
            values = {"points": rows, **crossing, "stop_reason": "done"}
            return study.finish(
                Transition(values | outcomes.report_failures(job), case), outcomes.stop_reason
            )


def _replicas(case: TransitionSettings, size: int, density: float) -> list["_Replica"]:
    # Each point has its own streams, or the errors of neighbouring points would be correlated.
    (seed,) = np.random.SeedSequence([case.seed, size, round(density * 1e6)]).generate_state(1)
    own = {"L": size, "rho0": density, "seed": int(seed)}
    inits = ("gas", "liquid") if case.start == "both" else (case.start, case.start)
    starts = [LatticeCase(**case.values_for(LatticeCase) | own, init=init) for init in inits]
    return [_Replica(starts[number % 2], number) for number in range(case.replicas)]


def _require_runnable(points: list[list["_Replica"]]) -> None:
    for point in (replicas[0].case for replicas in points):
        choose_method(point.algorithm, point.rates(), point.rho0)
        LatticeStart.of(point).state(0)


def _row(replicas: list["_Replica"], folder: Path) -> Values:
    stored = [_read(folder / one.name) for one in replicas]
    m_max = [saved["m_max"] for saved in stored]
    point, mixing = replicas[0].case, check_equilibration({"m_max": m_max})
    # The files of older versions lack these times, and the start must stand in for the end.
    times = [
        RelaxationTimes(*saved["relaxation"])
        if "relaxation" in saved
        else one.relaxation(one.initial_state()["counts"])
        for one, saved in zip(replicas, stored)
    ]
    too_short = relaxation_doubts(times, point.tmax, point.burn_in_for(point.tmax))
    return {
        "L": point.L,
        "rho0": replicas[0].particles / point.L**2,
        **with_errors(order_statistics(m_max, point.beta, mixing)),
        "effective_samples": mixing.effective_samples,
        "r_hat": mixing.r_hat,
        "equilibrated": not (mixing.doubt or too_short),
    }


def locate(rows: Rows) -> Values:
    """Find where the cumulants of the least and the greatest size cross, above the larger's dip.

    "equilibrated" is said of the four points that the crossing lies between.
    """
    data = np.array([[x["L"], x["rho0"], x["binder"], x["binder_error"]] for x in rows], float).T
    small, large = (data[1:, data[0] == size] for size in (data[0].min(), data[0].max()))

    def crossing(small_values: Floats, large_values: Floats) -> float:
        gap = large_values - np.interp(large[0], small[0], small_values)
        dip = int(gap.argmin())
        above = dip + int(np.argmax(gap[dip:] > 0))
        if gap[dip] >= 0 or above == dip:
            return np.nan
        return float(np.interp(0, gap[above - 1 : above + 1], large[0, above - 1 : above + 1]))

    found, generator = crossing(small[1], large[1]), np.random.default_rng(0)
    values_and_errors = [np.nan_to_num(size[1:]) for size in (small, large)]
    draws = ([generator.normal(*size) for size in values_and_errors] for _ in range(_RESAMPLINGS))
    resampled = np.array([crossing(*draw) for draw in draws])
    notes = []
    if unsettled := sum(not row["equilibrated"] for row in rows):
        notes.append(f"{unsettled} of {len(rows)} points have not equilibrated: raise --tmax.")
    gap = large[1] - np.interp(large[0], small[0], small[1])
    has_dip = np.any(gap < -2 * np.hypot(small[2], large[2]))
    is_clear = not np.isnan(found) and np.isnan(resampled).mean() <= 0.2
    if not (is_clear and (has_dip or _has_gas_below(found, rows))):
        notes.append(
            "The Binder cumulants do not clearly cross: widen --densities, or raise --tmax."
        )
        return {**_NO_CROSSING, "notes": notes}
    # Straight lines between the scanned densities add an error of their own.
    above = int(np.searchsorted(large[0], found))
    error = np.hypot(np.nanstd(resampled), np.diff(large[0])[above - 1] / 12**0.5)
    settled = np.array([row["equilibrated"] for row in rows])
    is_settled = all(
        settled[data[0] == size][above - 1 : above + 1].all()
        for size in (data[0].min(), data[0].max())
    )
    return {
        "rho_transition": found,
        "rho_transition_error": float(error),
        "equilibrated": is_settled,
        "notes": notes,
    }


def _has_gas_below(density: float, rows: Rows) -> bool:
    """Tell whether some point below the density is a gas, by how its order falls with the size.

    A gas's order falls like 1 / L and a liquid's stays, so this asks for more than 1 / sqrt(L). It
    finds the gas where rare ordered spells make the cumulant too noisy to show it.
    """
    small, large = ([row for row in rows if row["L"] == rows[end]["L"]] for end in (0, -1))
    for one, other in zip(small, large):
        factor = (one["L"] / other["L"]) ** 0.5
        error = np.hypot(factor * (one["m_max_error"] or 1), other["m_max_error"] or 1)
        if other["rho0"] < density and other["m_max"] < factor * one["m_max"] - 2 * error:
            return True
    return False


class _Replica(NamedTuple):
    """This is one replica of one point. Its file has its samples, and its state until it ends."""

    case: LatticeCase
    number: int

    @property
    def name(self) -> str:
        return f"L={self.case.L},rho0={self.case.rho0!r}/replica-{self.number}.npz"

    @property
    def particles(self) -> int:
        return round(self.case.rho0 * self.case.L**2)

    def initial_state(self) -> State:
        return LatticeStart.of(self.case).state(self.number)

    def relaxation(self, counts: Indices) -> RelaxationTimes:
        return RelaxationTimes.of(self.case.rates(), self.case.lattice(), counts)

    def run(self, path: Path) -> Values:
        """Go on from the state in the file, until all samples are taken or the job must stop."""
        case, job, saved = self.case, Job.of(self.case), _read(path) if path.exists() else {}
        burn_in = case.burn_in_for(case.tmax)
        times = np.arange(case.tmax, burn_in, -max((case.tmax - burn_in) // _SAMPLES, 1))[::-1]
        if len(orders := list(saved.get("m_max", ()))) == len(times):
            return {}
        rates, lattice = case.rates(), case.lattice()
        method = str(
            saved.get("method")
            or choose_method(case.algorithm, rates, self.particles / lattice.sites)
        )
        state = {name[6:]: x for name, x in saved.items() if name.startswith("state/")}
        replica = factory(method, rates, lattice)(
            state or self.initial_state(), (case.seed, self.number)
        )
        t, stride, last_saved = float(saved.get("t", 0)), 1 / self.particles, time.monotonic()

        def save() -> None:
            state = replica.state() if len(orders) < len(times) else {}
            arrays: dict[str, Any] = {f"state/{name}": x for name, x in state.items()}
            arrays["relaxation"] = self.relaxation(replica.counts)
            archive = io.BytesIO()
            np.savez(archive, format=FORMAT, t=t, method=method, m_max=orders, **arrays)
            path.parent.mkdir(exist_ok=True)
            write_whole(path, archive.getvalue())

        while len(orders) < len(times):
            if reason := job.reason_to_stop():
                save()
                return {"stop_reason": reason}
            due, before = times[len(orders)], time.monotonic()
            t = min(due, t + stride)
            replica.advance(t)
            if t == due:
                orders.append(magnetisations(replica.counts.sum(axis=0)).max() / self.particles)
            elif time.monotonic() - before < _SECONDS_BETWEEN_POLLS:
                stride *= 2  # A history does not depend on where it is stopped.
            if before - last_saved > _SECONDS_BETWEEN_SAVES:
                save()
                last_saved = before
        save()
        return {}


def _read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            saved, version = dict(stored), int(stored["format"])
    except (OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} is damaged ({error}). Remove it, and that replica is run again."
        ) from None
    require_known_format({"format": version}, path)
    return saved
