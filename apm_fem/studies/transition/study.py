"""The order-disorder transition of the lattice at epsilon = 0, from Binder cumulants."""

import functools
from typing import Any

import numpy as np

from apm_fem.analysis.lattice_history import order_statistics, with_errors
from apm_fem.arrays import Floats
from apm_fem.cases.lattice import LatticeCase
from apm_fem.cases.request import CaseFile, read_case
from apm_fem.launch.job import Job
from apm_fem.launch.mpiexec import on_ranks
from apm_fem.micro.replica import Replica
from apm_fem.model.parameters import magnetisations
from apm_fem.plots.lattice_pictures import draw_transition
from apm_fem.runs.ensemble import Ensemble, expected_densities
from apm_fem.storage.study_folder import StudyFolder
from apm_fem.studies.transition.interface import Crossing, Transition, TransitionSettings

Row = dict[str, Any]
_SAMPLES, _RESAMPLINGS = 2000, 400
_CROSSED = "L", "rho0", "binder", "binder_error"


def transition(case_file: CaseFile = None, /, **settings: Any) -> Transition:
    """Scan density and size, with the settings of `apm-fem transition`; return what it prints."""
    case = read_case(TransitionSettings, case_file, settings)
    return on_ranks(case.ranks, _scan, case)


def _scan(case: TransitionSettings) -> Transition:
    job = Job.of(case)
    folder, console = StudyFolder("transition", case, job), job.console
    points = [
        LatticeCase(**case.values_for(LatticeCase), L=size, rho0=density)
        for size in sorted(set(case.sizes))
        for density in sorted(set(case.densities))
    ]
    for point in points:
        point.rates()
        point.lattice()
    rows, done = [], 0.0
    for point in points:
        console.show_progress(done, sum(p.L**2 * p.rho0 for p in points), "particles")
        rows.append(_measure(point, case.start, job.comm))
        done += point.L**2 * point.rho0
    console.show_progress(done, done, "particles")
    console.close()
    result: Transition = {"points": rows, **locate(rows)}
    return folder.finish(result, rows, lambda path: draw_transition(result, case.stored(), path))


def _measure(point: LatticeCase, start: str, comm: Any) -> Row:
    inits = ("gas", "liquid") if start == "both" else (start, start)
    starts = [expected_densities(point.changed(init=init)) for init in inits]
    # Each point has its own streams, or the errors of neighbouring points would be correlated.
    (seed,) = np.random.SeedSequence([point.seed, point.L, round(point.rho0 * 1e6)]).generate_state(
        1
    )
    ensemble = Ensemble.scattered(point.changed(seed=int(seed)), comm, lambda n: starts[n % 2])
    burn_in = point.burn_in_for(point.tmax)
    spacing = max((point.tmax - burn_in) // _SAMPLES, 1)
    times = np.arange(point.tmax, burn_in, -spacing)[::-1]

    def sample(some: Floats, _: int, replica: Replica) -> list[float]:
        orders: list[float] = []
        for t in some:
            replica.advance(t)
            orders.append(magnetisations(replica.counts.sum(axis=0)).max() / ensemble.particles)
        return orders

    # In rounds, between which Ctrl-C is heard.
    rounds = [
        ensemble.from_all(ensemble.each(functools.partial(sample, some), threaded=True))
        for some in np.array_split(times, 20)
    ]
    means = order_statistics([np.concatenate(series) for series in zip(*rounds)], point.beta)
    settled = means["m_max"] is not None and means["m_max"].doubt is None
    density = ensemble.particles / point.L**2
    return {"L": point.L, "rho0": density, **with_errors(means), "equilibrated": settled}


def locate(rows: list[Row]) -> Crossing:
    """Where the cumulants of the least and the greatest size cross, above the larger one's dip."""
    table = np.array([[row[key] for key in _CROSSED] for row in rows], float).T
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
    significant = np.any(gap < -2 * np.hypot(small[2], large[2]))
    if np.isnan(found) or np.isnan(resampled).mean() > 0.2 or not significant:
        notes.append(
            "The Binder cumulants do not clearly cross: widen --densities, or raise --tmax."
        )
        return {"rho_transition": None, "rho_transition_error": None, "notes": notes}
    # Straight lines between the scanned densities add an error of their own.
    spacing = np.diff(large[0])[np.searchsorted(large[0], found) - 1]
    error = float(np.hypot(np.nanstd(resampled), spacing / 12**0.5))
    return {"rho_transition": found, "rho_transition_error": error, "notes": notes}
