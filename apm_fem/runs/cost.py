"""Rough running times on one core of an ordinary server, to tell users before they wait."""

import math

from apm_fem.cases.equations import EquationProblem
from apm_fem.cases.lattice import LatticeProblem
from apm_fem.cases.model import DEFAULT_DENSITY

PARTICLE_TIME_PER_SECOND = 8e6
_PAPERS_ATTEMPTS_PER_SECOND = 2e7
_SECONDS_PER_UNKNOWN_AND_STEP = {"paper": 7e-8, "assembled": 2e-6, "accurate": 3e-7}
_BYTES_PER_VERTEX = 100  # of a mesh file


def expected_seconds(case: EquationProblem | LatticeProblem) -> float:
    """From t = 0 to `tmax`."""
    return _of_lattice(case) if isinstance(case, LatticeProblem) else _of_equations(case)


def may_end_early(case: EquationProblem | LatticeProblem) -> bool:
    return bool(case.given.get("until_steady") or case.given.get("target_error"))


def _of_equations(case: EquationProblem) -> float:
    if case.mesh:
        vertices = case.mesh.stat().st_size / _BYTES_PER_VERTEX if case.mesh.is_file() else 0
    else:
        vertices = case.box().vertex_count
    unknowns = vertices * case.degree**2 * case.states
    is_assembled = case.scheme == "paper" and (case.assembled or case.degree > 1)
    each = _SECONDS_PER_UNKNOWN_AND_STEP["assembled" if is_assembled else case.scheme]
    dt = case.dt or (0.2 if case.scheme == "paper" else min(4 * case.tol**0.25, 0.5))
    restricted = 2 if case.max_occupancy or case.repulsion else 1
    return case.tmax / dt * (2e-4 + restricted * each * unknowns * max(case.states / 6, 1))


def _of_lattice(case: LatticeProblem) -> float:
    work = case.replicas * case.L * case.Ly * (case.rho0 or DEFAULT_DENSITY) * case.tmax
    if case.algorithm == "paper":
        attempts = case.q * case.D + case.gamma * math.exp(min(case.q * case.beta * case.J, 20))
        return work * attempts / _PAPERS_ATTEMPTS_PER_SECOND
    return work * max(case.D, case.gamma) * case.q / 4 / PARTICLE_TIME_PER_SECOND
