"""The equations' side of a comparison: solved from the lattice's start, and seen on its sites."""

import copy
import dataclasses
from typing import Any, NamedTuple

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.cases.equations import EquationProblem, SchemeSettings
from apm_fem.domain.meshes.mesh import Mesh
from apm_fem.domain.nodes import Nodes
from apm_fem.errors import InputError, NumericalError
from apm_fem.launch.communicators import on_root
from apm_fem.launch.console import Console
from apm_fem.launch.job import Job
from apm_fem.runs.driver import Schedule, built_solver, drive
from apm_fem.runs.lattice.ensemble import LatticeStart
from apm_fem.runs.solver import Measurement
from apm_fem.studies.comparison.interface import ComparisonSettings
from apm_fem.studies.comparison.rescaling import OTHER_SOURCES, BetweenSites

_DROPLET = dict.fromkeys(["droplet_state", "droplet_radius", "droplet_density"])


class Solution(NamedTuple):
    """`fields` has the axes time, site and state."""

    fields: Floats
    pattern: str | None
    mass_correction: float


def mean_start(case: ComparisonSettings) -> Floats:
    """The mean of the replicas' first counts."""
    start = LatticeStart.of(case)
    densities = start.densities * (round(start.densities.sum()) / start.densities.sum())
    if start.droplet and case.adds_droplet:
        droplet, sites = start.droplet, case.lattice().nodes
        # Put into an empty lattice, a dense droplet marks its own sites.
        marker = dataclasses.replace(droplet, density=case.max_occupancy or 100)
        empty = np.zeros(densities.shape, int)
        inside = marker.in_counts(empty, case.start_model(), sites, (0, 0)).any(axis=1)
        totals = densities[inside].sum(axis=1)
        room = case.max_occupancy - totals if case.max_occupancy else np.ones(len(totals))
        densities[inside] = 0
        added = max(droplet.density - totals.mean(), 0)
        densities[inside, droplet.state - 1] = totals + added * room / (room.mean() or 1)
    return densities


def problem_of(
    case: ComparisonSettings, start: Floats, field: Floats | None, gamma: float
) -> EquationProblem:
    """`start` and `field` are the lattice's own, on its sites."""
    lattice = case.lattice()
    values: dict[str, Any] = case.values_for(EquationProblem) | OTHER_SOURCES | _DROPLET
    values |= {"gamma": gamma, "noise": 0, "rho0": start.sum() / lattice.sites}
    if case.has_walls:
        values |= {"gluing": None, "N": round(case.L / case.cell), "Ly": None}
        if case.shape != "disc":
            values |= {"Ly": lattice.region.lengths[1], "Ny": round(case.Ly / case.cell)}
    values["init"] = BetweenSites(lattice, start)
    if field is not None:
        values["field"] = BetweenSites(lattice, field, is_smooth=not case.disorder)
    return EquationProblem(**values)


def _mesh(problem: EquationProblem, case: ComparisonSettings) -> Mesh:
    """Walls are the true ones, not the lattice's staircase. A torus has its vertices on sites."""
    if case.has_walls:
        return problem.box().mesh()
    lattice, cell = case.lattice(), case.cell
    coarse = dataclasses.replace(lattice, columns=case.L // cell, rows=case.Ly // cell).nodes
    return Mesh(cell * coarse.points, coarse.triangles, lattice.region)


def solve(problem: EquationProblem, case: ComparisonSettings, job: Job) -> Solution:
    sites, fields, patterns = case.lattice().nodes, [], []
    nodes = on_root(job.comm, lambda: Nodes.on(_mesh(problem, case), problem.degree))
    at_sites = nodes and nodes.interpolation(sites.positions)
    with built_solver(problem, job, mesher=lambda: nodes) as solver:
        scheme = solver.scheme

        def observe(seen: Measurement) -> None:
            whole = scheme.space.gather(scheme.at(seen.row["t"]))
            fields.append(job.comm.bcast(nodes and at_sites @ whole))
            patterns.append(seen.pattern.name)

        drive(solver, job, Schedule(case.tmax, (case.every,)), observe)
    return Solution(np.array(fields), patterns[-1], scheme.clock.mass_correction)


def discretisation_errors(
    solution: Solution, problem: EquationProblem, case: ComparisonSettings, job: Job
) -> Floats | None:
    """Relative, at each time, from a second solve of another degree. None if that one fails."""
    is_cruder = problem.degree > 2
    numerics: dict[str, Any] = dict.fromkeys(SchemeSettings.declared) | {
        "scheme": "accurate",
        "degree": problem.degree + (-1 if is_cruder else 1),
        "tol": max(min(1e-5, case.tolerance / 1000), 1e-10),
    }
    unheard = copy.copy(job)
    unheard.console = Console(speaks=False, quiet=True)  # Its warnings are not about the result.
    try:
        other = solve(problem.changed(**numerics), case, unheard).fields
    except (NumericalError, InputError):
        return None
    gaps, sizes = (np.sqrt((x**2).sum(axis=(1, 2))) for x in (other - solution.fields, other))
    # A finer solve has an error of its own, taken to be half as large at most.
    return gaps / sizes * (1 if is_cruder else 2)
