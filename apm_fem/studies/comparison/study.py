"""The lattice and the hydrodynamic equations, run from one case."""

import dataclasses
from typing import Any

import numpy as np

from apm_fem.analysis.grid import Profile
from apm_fem.analysis.lattice_fields import LatticeViewer
from apm_fem.arrays import Floats
from apm_fem.cases.equations import EquationProblem
from apm_fem.cases.request import CaseFile, read_case
from apm_fem.domain.meshes.mesh import Mesh
from apm_fem.domain.nodes import Nodes
from apm_fem.errors import require
from apm_fem.launch.communicators import on_root
from apm_fem.launch.job import Job
from apm_fem.launch.mpiexec import on_ranks
from apm_fem.model.parameters import Model, magnetisations
from apm_fem.plots.comparison_pictures import draw_comparison
from apm_fem.runs.driver import Schedule, built_solver, drive
from apm_fem.runs.initial_field import named_start
from apm_fem.runs.solver import Measurement
from apm_fem.storage.study_folder import StudyFolder
from apm_fem.studies.comparison.interface import Comparison, ComparisonSettings

Row = dict[str, Any]
_AXES = [(1, 0), (0, 1)]


def compare(case_file: CaseFile = None, /, **settings: Any) -> Comparison:
    """Run both descriptions, with the settings of `apm-fem compare`; return what it prints."""
    case = read_case(ComparisonSettings, case_file, settings)
    return on_ranks(case.ranks, _compare, case)


def expectation(model: Model) -> tuple[bool, str]:
    """Whether quantitative agreement is owed, and why."""
    if model.gamma == 0 or (model.beta * model.J == 0 and model.r == 0):
        return (
            True,
            "Quantitative, where the profile is smooth on the scale of a site: the flips are linear.",
        )
    if model.flip_law == "exponential" and model.r == 0:
        return True, (
            "Quantitative up to terms in 1 / rho0, where the profile is smooth on the scale of a site, "
            "and until an instability amplifies the lattice's noise."
        )
    return False, (
        f"Qualitative only: the {model.flip_law} law with r = {model.r:g} is not a limit of the "
        "lattice, and its densities are on another scale. Nothing was fitted."
    )


def _compare(case: ComparisonSettings) -> Comparison:
    job, rows, shown = Job.of(case), list[Row](), []
    folder = StudyFolder("comparison", case, job)
    with built_solver(case, job) as lattice:
        ensemble, viewer = lattice.ensemble, lattice.viewer
        # The lattice holds a whole number of particles.
        density = ensemble.particles / (case.L * case.Ly)
        model = case.rates().matching(case.model(), case.rho0 or density)
        quantitative, expected = expectation(model)
        job.console.note(
            f"The equations, with gamma = {model.gamma:.6g} to match the lattice's time"
        )
        equations, pattern = _solve(case, job, viewer, gamma=model.gamma, rho0=density)
        axis = int(np.argmax([profile.densities.var(axis=0).sum() for profile in equations[-1]]))

        def observe(seen: Measurement) -> None:
            own = ensemble.each(lambda _, replica: viewer.profile(replica.counts, _AXES[axis]))
            # Stripes of different speeds drift apart, which says nothing of their shapes.
            row, curves = _differences(
                case, equations[len(rows)][axis], ensemble.from_all(own), align=not quantitative
            )
            rows.append({"t": seen.row["t"], **row})
            shown.append(curves)

        job.console.note("The lattice")
        drive(lattice, job, Schedule(case.tmax, (case.every,)), observe)
    final = ensemble.from_all(ensemble.each(lambda _, r: viewer.pattern(r.counts * 1.0).name))
    result: Comparison = {
        "expected": expected,
        "quantitative": quantitative,
        "equations": {"flip_law": model.flip_law, "r": model.r, "gamma": model.gamma},
        "pattern_equations": pattern,
        "pattern_lattice": max(sorted(set(final)), key=final.count),
        "axis": "xy"[axis],
        "aligned": not quantitative,
        "differences": rows,
    }
    return folder.finish(
        result, rows, lambda path: draw_comparison(result, shown, case.stored(), path)
    )


def _solve(
    case: ComparisonSettings, job: Job, viewer: LatticeViewer, **matched: float
) -> tuple[list[list[Profile]], str]:
    """The equations' profiles along both axes at each time, and their last pattern."""
    lattice, cell = case.lattice(), case.cell
    require(
        not (case.L % cell or case.Ly % (cell * (1 + lattice.shifted)))
        and min(case.L, case.Ly) >= 3 * cell,
        f"Cells of {cell} sites do not tile the {case.L} x {case.Ly} lattice three times or more. "
        "Change --cell.",
    )
    sites, values = lattice.nodes, case.values_for(EquationProblem) | matched | {"noise": 0}
    coarse = dataclasses.replace(lattice, columns=case.L // cell, rows=case.Ly // cell).nodes
    nodes = on_root(
        job.comm,
        lambda: Nodes.on(Mesh(cell * coarse.points, coarse.triangles, sites.torus), case.degree),
    )
    if isinstance(case.init, str):
        values["init"] = lambda x, y: named_start(case, sites.torus, np.column_stack([x, y])).T
    at_sites, profiles, patterns = nodes and nodes.interpolation(sites.positions), [], []
    with built_solver(EquationProblem(**values), job, mesher=lambda: nodes) as solver:

        def observe(seen: Measurement) -> None:
            whole = solver.scheme.space.gather(solver.scheme.at(seen.row["t"]))
            own = nodes and [viewer.profile(at_sites @ whole, axis) for axis in _AXES]
            profiles.append(job.comm.bcast(own))
            patterns.append(seen.pattern.name)

        drive(solver, job, Schedule(case.tmax, (case.every,)), observe)
    return profiles, patterns[-1]


def _differences(
    case: ComparisonSettings, equations: Profile, replicas: list[Profile], align: bool
) -> tuple[Row, dict[str, Floats]]:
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
    order = samples[:, 1].mean(axis=1)
    row = {
        "m_equations": expected[1].mean(),
        "m_lattice": order.mean(),
        "m_lattice_error": order.std(ddof=1) / len(order) ** 0.5,
        "rho_min_equations": expected[0].min() * mean,
        "rho_min_lattice": found[0].min() * mean,
        "rho_max_equations": expected[0].max() * mean,
        "rho_max_lattice": found[0].max() * mean,
        "profile_difference": np.sqrt(np.mean((found - expected) ** 2)),
        "profile_noise": np.sqrt(np.mean(errors**2)),
    }
    curves = {
        "positions": equations.positions,
        "equations": expected,
        "lattice": found,
        "errors": errors,
    }
    return {name: float(value) for name, value in row.items()}, curves
