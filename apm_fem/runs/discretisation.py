"""From a case to a finite-element scheme that is ready to step."""

import socket
from collections.abc import Callable
from typing import Any

from apm_fem.arrays import Floats
from apm_fem.cases.equations import EquationProblem
from apm_fem.domain.meshes.mesh import Mesh
from apm_fem.domain.meshes.mesh_file import read_mesh
from apm_fem.domain.nodes import Nodes
from apm_fem.errors import require
from apm_fem.fem.krylov import user_chose_preconditioner
from apm_fem.fem.schemes.accurate import AccurateScheme, past_limit, stable_step
from apm_fem.fem.schemes.paper import PaperScheme, first_step
from apm_fem.fem.schemes.scheme import Clock, Scheme
from apm_fem.fem.space import PeriodicSpace
from apm_fem.launch.communicators import from_root, on_root
from apm_fem.launch.memory import require_memory
from apm_fem.runs.initial_field import initial_densities, perturbed

Warn = Callable[[str, str], None]


def make_nodes(case: EquationProblem, comm: Any, splits: int = 0) -> Nodes | None:
    """The whole mesh, on rank 0, with its triangles split in four `splits` times."""
    if case.mesh:
        mesh = on_root(comm, lambda: read_mesh(case.mesh, case.periods))
        require_room(case, comm, comm.bcast(mesh and len(mesh.triangles) / 2 * 4**splits))
    else:
        require_room(case, comm, case.box().vertex_count)
        mesh = on_root(comm, case.box().mesh)
    if mesh is None:
        return None
    for _ in range(splits):
        finer = Nodes.on(mesh, 2)
        mesh = Mesh(finer.points, finer.linear_pieces, mesh.torus)
    return Nodes.on(mesh, case.degree)


def start_scheme(case: EquationProblem, comm: Any, nodes: Nodes | None, warn: Warn) -> Scheme:
    """The scheme at t = 0."""
    whole = None

    def start_clock() -> Clock:
        nonlocal whole
        assert nodes is not None
        whole = initial_densities(case, nodes, lambda rho: perturbed(case, nodes, rho))
        return Clock(dt=_first_step(case, whole), mass=float((nodes.weights @ whole).sum()))

    clock = from_root(comm, start_clock)
    space = PeriodicSpace(comm, nodes)
    densities = space.scatter(whole)
    return make_scheme(case, space, clock, densities, densities, warn)


def make_scheme(
    case: EquationProblem,
    space: PeriodicSpace,
    clock: Clock,
    densities: Floats,
    previous: Floats,
    warn: Warn,
) -> Scheme:
    if case.scheme == "accurate":
        require(
            not user_chose_preconditioner(),
            "The accurate scheme brings its own preconditioner. Drop the -pc_ options and preonly.",
        )
        return AccurateScheme(
            case.model(), space, clock, densities, previous, tol=case.tol, rtol=case.rtol
        )
    return PaperScheme(
        case.model(),
        space,
        clock,
        densities,
        previous,
        rtol=case.rtol,
        automatic=case.dt is None,
        assembled=case.assembled,
        warn=warn,
    )


def _first_step(case: EquationProblem, whole: Floats) -> float:
    if case.scheme == "paper":
        return first_step(case.model(), float(whole.sum(axis=1).max()), case.dt)
    limit = stable_step(case.model(), whole)
    require(case.tol or case.dt <= limit, past_limit(case.dt or 0, limit))
    return case.dt or min(limit, 1.0) * case.tol**0.25


def require_room(case: EquationProblem, comm: Any, vertices: float) -> None:
    """The constants estimate peak bytes per node; benchmarks/ measures the tuned step's."""
    hosts = len(set(comm.allgather(socket.gethostname())))
    q, nodes = case.states, vertices * case.degree**2
    neighbours = {1: 7, 2: 11.5, 3: 17, 4: 23.5}[case.degree]
    if case.scheme == "accurate":
        solver = neighbours * (60 + 60 * max(q, 4)) + 250 * q
    elif case.assembled or case.degree > 1:
        solver = 16 * neighbours * q**2 + 400 * q
    else:
        solver = 350 * q + 10 * q**2
    needed, cure = nodes * (1100 + solver / hosts), "Lower --N or --degree, or use more hosts."
    on_root(comm, lambda: require_memory(needed, f"{nodes * q:.3g} unknowns", cure))
