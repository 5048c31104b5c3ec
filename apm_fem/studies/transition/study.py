"""The order-disorder transition of the lattice at epsilon = 0, from Binder cumulants."""

from typing import Any, cast

import numpy as np

from apm_fem.analysis.lattice_history import order_statistics, with_errors
from apm_fem.analysis.mixing import mixing_of
from apm_fem.arrays import Floats
from apm_fem.cases.lattice import LatticeCase
from apm_fem.cases.request import CaseFile, read_case
from apm_fem.launch.communicators import from_root, on_all, on_root
from apm_fem.launch.environment import worker_count
from apm_fem.launch.job import Job
from apm_fem.launch.mpiexec import on_ranks
from apm_fem.micro.algorithms import choose_method
from apm_fem.plots.lattice_pictures import draw_transition
from apm_fem.runs.cost import announce
from apm_fem.runs.lattice.ensemble import LatticeStart
from apm_fem.studies.kept_work import KeptWork, Leeway, adds_to
from apm_fem.studies.transition.chains import Chain, run_chains
from apm_fem.studies.transition.interface import (
    Crossing,
    ScannedPoint,
    Transition,
    TransitionSettings,
)

_RESAMPLINGS = 400
_GRID = "densities", "sizes"
_LEEWAY = Leeway(dict.fromkeys(_GRID, adds_to), _GRID)
_NO_CROSSING: Crossing = {
    "rho_transition": None,
    "rho_transition_error": None,
    "equilibrated": None,
    "notes": [],
}


def transition(case_file: CaseFile = None, /, **settings: Any) -> Transition:
    """Scan density and size, with the settings of `apm-fem transition`; return what it prints.

    With the same `out`, a scan that was stopped goes on, and a wider one keeps the finished points.
    """
    case = read_case(TransitionSettings, case_file, settings)
    return on_ranks(case.ranks, _scan, case)


def _scan(case: TransitionSettings) -> Transition:
    with Job.of(case) as job:
        points = [
            _replicas(case, size, density)
            for size in sorted(set(case.sizes))
            for density in sorted(set(case.densities))
        ]
        on_root(job.comm, lambda: _require_runnable(points))
        with KeptWork.claimed("transition", case, job, case.stored(), _LEEWAY) as work:
            chains = [[Chain(one, n, work.points) for n, one in enumerate(own)] for own in points]
            reason = _run([chain for own in chains for chain in own], case, job)
            rows = from_root(job.comm, lambda: _finished_rows(points, chains))
            if len(rows) < len(points) or reason == "signal":
                return work.stopped({"points": rows, **_NO_CROSSING, "notes": []}, reason)
            result: Transition = {"points": rows, **locate(rows), "stop_reason": "done"}
            if result["equilibrated"] is False:
                job.console.warn(
                    "equilibrium",
                    "The crossing lies between points that have not equilibrated, so it may depend "
                    "on --start and --tmax by more than its bar.",
                )
            return work.finish(
                result, rows, lambda path: draw_transition(result, case.stored(), path)
            )


def _replicas(case: TransitionSettings, size: int, density: float) -> list[LatticeCase]:
    # Each point has its own streams, or the errors of neighbouring points would be correlated.
    (seed,) = np.random.SeedSequence([case.seed, size, round(density * 1e6)]).generate_state(1)
    own = {"L": size, "rho0": density, "seed": int(seed)}
    inits = ("gas", "liquid") if case.start == "both" else (case.start, case.start)
    starts = [LatticeCase(**case.values_for(LatticeCase) | own, init=init) for init in inits]
    return [starts[number % 2] for number in range(case.replicas)]


def _require_runnable(points: list[list[LatticeCase]]) -> None:
    for point, *_ in points:
        choose_method(point.algorithm, point.rates(), point.rho0)
        LatticeStart.of(point).state(0)


def _run(chains: list[Chain], case: TransitionSettings, job: Job) -> str:
    """The dearest first, so that ranks and threads end together. Return any reason to stop."""
    comm, chains = job.comm, sorted(chains, key=lambda chain: -chain.particles)
    pending = from_root(comm, lambda: [n for n, x in enumerate(chains) if x.samples() is None])
    own = [chains[number] for number in pending[comm.rank :: comm.size]]
    workers = worker_count(case.workers, comm.size)
    announce(job, [chains[number].point for number in pending], workers * comm.size)
    on_all(comm, lambda: run_chains(own, workers, job, case.tmax))
    return comm.allreduce(job.reason_to_stop() or "", op=max)


def _finished_rows(
    points: list[list[LatticeCase]], chains: list[list[Chain]]
) -> list[ScannedPoint]:
    rows = []
    for (point, *_), own in zip(points, chains):
        m_max = [samples for chain in own if (samples := chain.samples()) is not None]
        if len(m_max) == len(own):
            mixing = mixing_of({"m_max": m_max})
            row = {
                "L": point.L,
                "rho0": own[0].particles / point.L**2,
                **with_errors(order_statistics(m_max, point.beta, mixing)),
                "effective_samples": mixing.effective_samples,
                "r_hat": mixing.r_hat,
                "equilibrated": mixing.doubt is None,
            }
            rows.append(cast(ScannedPoint, row))
    return rows


def locate(rows: list[ScannedPoint]) -> Crossing:
    """Where the cumulants of the least and the greatest size cross, above the larger one's dip."""
    table = np.array([[x["L"], x["rho0"], x["binder"], x["binder_error"]] for x in rows], float).T
    small, large = (table[1:, table[0] == size] for size in (table[0].min(), table[0].max()))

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
        settled[table[0] == size][above - 1 : above + 1].all()
        for size in (table[0].min(), table[0].max())
    )
    return {
        "rho_transition": found,
        "rho_transition_error": float(error),
        "equilibrated": is_settled,
        "notes": notes,
    }


def _has_gas_below(density: float, rows: list[ScannedPoint]) -> bool:
    """A gas's order falls like 1 / L and a liquid's stays: this asks for more than 1 / sqrt(L).

    It shows the gas where rare ordered spells leave its cumulant too rough to.
    """
    small, large = ([row for row in rows if row["L"] == rows[end]["L"]] for end in (0, -1))
    for one, other in zip(small, large):
        factor = (one["L"] / other["L"]) ** 0.5
        error = np.hypot(factor * (one["m_max_error"] or 1), other["m_max_error"] or 1)
        if other["rho0"] < density and other["m_max"] < factor * one["m_max"] - 2 * error:
            return True
    return False
