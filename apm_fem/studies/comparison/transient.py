"""The lattice's replicas and the equations, run from one start."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri

from apm_fem.analysis.grid import Profile
from apm_fem.arrays import Floats
from apm_fem.domain.nodes import Nodes
from apm_fem.errors import require
from apm_fem.launch.communicators import from_root
from apm_fem.launch.job import Job
from apm_fem.model.parameters import magnetisations
from apm_fem.runs.driver import Schedule, built_solver, drive
from apm_fem.runs.solver import Measurement
from apm_fem.studies.comparison import equations
from apm_fem.studies.comparison.distance import FEWEST_REPLICAS, Distance, extreme, overlaps
from apm_fem.studies.comparison.expectation import Expectation
from apm_fem.studies.comparison.interface import Comparison, ComparisonSettings, Row
from apm_fem.studies.comparison.rescaling import evaluated_once
from apm_fem.studies.comparison.verdict import SIGMAS, Gap, Judgement, judge

Curves = dict[str, Any]
_AXES = [(1, 0), (0, 1)]
_PLAIN_FEATURE = 0.1  # A structure or a change this large counts, whatever the tolerance.
_AMPLIFIED = 10  # times the shot noise


class Evidence(NamedTuple):
    """`fields` are the equations', from t = 0. The others have an entry for each later time."""

    fields: Floats
    times: list[float]
    overlaps: list[Floats]
    errors: Floats | None
    scatters: list[float]
    """Of the states' mean densities between replicas, relative to the density."""

    @property
    def distance(self) -> Distance:
        return Distance.of(np.mean(self.overlaps, axis=0))

    @property
    def error(self) -> float | None:
        return None if self.errors is None else math.sqrt(np.mean(self.errors**2))


def transient(case: ComparisonSettings, job: Job) -> tuple[Comparison, list[Curves]]:
    """The result, and what there is to draw at each time."""
    require(
        case.is_tiled_by(case.cell),
        f"Cells of {case.cell} sites do not tile the {case.L} x {case.Ly} lattice three times or "
        "more. Change --cell.",
    )
    case = case.changed(**from_root(job.comm, lambda: evaluated_once(case)))
    with built_solver(case, job) as lattice:
        ensemble, viewer = lattice.ensemble, lattice.viewer
        start = from_root(job.comm, lambda: equations.mean_start(case))
        expectation = Expectation.of(case, case.rho0 or start.sum() / len(start))
        gamma = expectation.model.gamma
        job.console.note(f"The equations, with gamma = {gamma:.6g} to match the lattice's time")
        problem = equations.problem_of(case, start, lattice.external_field, gamma)
        solution = equations.solve(problem, case, job)
        errors = equations.discretisation_errors(solution, problem, case, job)
        fields, rows, shown = solution.fields, list[Row](), list[Curves]()
        axis, view = _view(lattice.nodes, fields, case.tolerance)
        evidence = Evidence(fields, [], [], None if errors is None else errors[1:], [])
        # Stripes of different speeds drift apart, which says nothing of their shapes.
        align = not expectation.is_owed and expectation.model.flip_law != "poisson"
        region = lattice.nodes.region
        align = align and region.is_filled and bool(region.periodic[axis])

        def observe(seen: Measurement) -> None:
            field, t = fields[len(rows)], seen.row["t"]
            counts = ensemble.from_all(ensemble.each(lambda _, replica: replica.counts))
            looked = counts if view is None else [view @ one for one in counts]
            products = overlaps(looked, field if view is None else view @ field)
            if region.is_filled:
                profiles = [viewer.profile(one, _AXES[axis]) for one in (field, *counts)]
                row, curves = _differences(case, profiles[0], profiles[1:], align)
            else:
                orders = [magnetisations(one.mean(axis=0)) for one in (field, *counts)]
                relative = np.array(orders)[:, case.state - 1] / field.sum(axis=1).mean()
                row, curves = _orders(relative[0], relative[1:]), {}
            distance = Distance.of(products)
            rows.append(
                {"t": t, "distance": distance.value, "distance_error": distance.error, **row}
            )
            if view is None and t == case.tmax:
                totals = field.sum(axis=1), sum(counts).sum(axis=1) / len(counts)
                curves["maps"] = lattice.nodes, *totals
            shown.append(curves)
            if t:
                means = np.array([one.sum(axis=0) / one.sum() for one in counts])
                evidence.times.append(t)
                evidence.overlaps.append(products)
                evidence.scatters.append(math.sqrt(means.var(axis=0, ddof=1).sum()))

        job.console.note("The lattice")
        drive(lattice, job, Schedule(case.tmax, (case.every,)), observe)
    final = ensemble.from_all(ensemble.each(lambda _, r: viewer.pattern(r.counts * 1.0).name))
    patterns = [solution.pattern, max(sorted(set(final)), key=final.count)]
    if _is_amplified(evidence, case.tolerance):
        text = "Qualitative only: an instability amplifies the lattice's noise, and replicas part."
        expectation = expectation._replace(is_owed=False, text=text)
    result = expectation.result(judged(evidence, case.tolerance), case.tolerance, patterns)
    result["distance"], result["distance_error"] = evidence.distance.value, evidence.distance.error
    result["distance_of"] = "fields" if view is None else "profiles"
    result["equations_error"], result["mass_correction"] = evidence.error, solution.mass_correction
    if region.is_filled:
        result["axis"] = "xy"[axis]
    result["aligned"], result["differences"] = align, rows
    return result, shown


def judged(evidence: Evidence, tolerance: float) -> Judgement:
    doubts, blind, distance, error = [], [], evidence.distance, evidence.error
    if distance.noise is None:
        doubts.append(f"The distance has no bar with fewer than {FEWEST_REPLICAS} replicas.")
    if evidence.errors is None or error is None:
        doubts.append("The equations' error is unknown, since a second solve failed. Lower --cell.")
        return judge([], tolerance, doubts)
    if error > tolerance / 3:
        blind.append(
            f"The equations are solved only to {error:.2%}. Lower --cell or --dt, or raise --degree."
        )
    fields, least = evidence.fields, min(2 * tolerance, _PLAIN_FEATURE)
    if _size(fields[1:] - fields[1:].mean(axis=1, keepdims=True)) < least * _size(fields[1:]):
        blind.append("The state is too uniform to test the transport. Start from a front.")
    if _size(fields[1:] - fields[0]) < least * _size(fields[1:]):
        blind.append("The start itself would have agreed, so little has changed. Raise --tmax.")
    if _is_amplified(evidence, tolerance):
        blind.append("The replicas part, so that their mean describes none of them.")
    sigmas = -ndtri(ndtr(-SIGMAS) / len(evidence.times))  # as sure for all times together
    for t, products, own_error in zip(evidence.times, evidence.overlaps, evidence.errors):
        if Distance.of(products).bounds(sigmas)[0] - own_error > tolerance:
            blind.append(f"At t = {t:g} the distance exceeds the tolerance.")
            break
    low, high = distance.bounds()
    return judge([Gap("The distance", max(low - error, 0), high + error)], tolerance, doubts, blind)


def _is_amplified(evidence: Evidence, tolerance: float) -> bool:
    return max(evidence.scatters) > max(tolerance, _AMPLIFIED / evidence.fields[0].sum() ** 0.5)


def _size(fields: Floats) -> float:
    return math.sqrt(np.mean(fields**2))


def _view(sites: Nodes, fields: Floats, tolerance: float) -> tuple[int, Any]:
    """The axis along which most varies, and the average across it, unless that would hide something."""
    if not sites.region.is_filled:
        return 0, None
    averages, losses = [], []
    for fractions in sites.region.fractions(sites.positions).T:
        places = np.rint(fractions * 2 * sites.count).astype(int) % (2 * sites.count)
        _, line, members = np.unique(places, return_inverse=True, return_counts=True)
        average = sparse.csr_matrix((1 / members[line], (line, np.arange(sites.count))))
        averages.append(average)
        losses.append(
            [_size(field - (average @ field)[line]) / _size(field) for field in fields[1:]]
        )
    axis = int(losses[1][-1] < losses[0][-1] - 1e-9)
    return axis, averages[axis] if _size(np.array(losses[axis])) < tolerance / 10 else None


def _orders(equations: float, replicas: Floats) -> dict[str, Any]:
    return {
        "m_equations": float(equations),
        "m_lattice": float(replicas.mean()),
        "m_lattice_error": float(replicas.std(ddof=1) / len(replicas) ** 0.5),
    }


def _differences(
    case: ComparisonSettings, equations: Profile, replicas: list[Profile], align: bool
) -> tuple[Row, Curves]:
    """One row of the table, and the curves behind it. Densities are relative to their mean."""
    mean = equations.total.mean()

    def fields(profile: Profile) -> Floats:
        moved = profile.densities
        if align and np.ptp(equations.total) > 0.05 * mean:
            moved = np.roll(
                moved, round(equations.shift_from(profile) / profile.period * len(moved)), axis=0
            )
        return np.array([moved.sum(axis=1), magnetisations(moved)[:, case.state - 1]]) / mean

    expected, samples = fields(equations), np.array([fields(profile) for profile in replicas])
    found, errors = samples.mean(axis=0), samples.std(axis=0, ddof=1) / len(samples) ** 0.5
    row = _orders(expected[1].mean(), samples[:, 1].mean(axis=1))
    totals = samples[:, 0] * mean
    if equations.between_walls:  # mirrored, they are periodic
        totals = np.hstack([totals, totals[:, ::-1]])
    for name, locate in [("rho_min", np.argmin), ("rho_max", np.argmax)]:
        row[f"{name}_equations"] = expected[0, locate(expected[0])] * mean
        row[f"{name}_lattice"], row[f"{name}_lattice_error"] = extreme(totals, locate)
    row |= {"profile_difference": _size(found - expected), "profile_noise": _size(errors)}
    curves = {
        "positions": equations.positions,
        "equations": expected,
        "lattice": found,
        "errors": errors,
    }
    return {name: float(value) for name, value in row.items()}, curves
