"""From a case to a finite-element scheme that is ready to step."""

import socket
from collections.abc import Callable
from typing import Any

from apm_fem.arrays import Floats
from apm_fem.domain.mesh_file import read_mesh
from apm_fem.domain.nodes import Nodes
from apm_fem.fem.paper_scheme import PaperScheme, first_step
from apm_fem.fem.scheme import Clock, Scheme
from apm_fem.fem.space import PeriodicSpace
from apm_fem.parallel import from_root, on_root
from apm_fem.runs.case import Case
from apm_fem.runs.memory import require_memory
from apm_fem.runs.start import initial_densities, perturbed

Warn = Callable[[str, str], None]


def make_nodes(case: Case, comm: Any) -> Nodes | None:
    """The whole mesh, on rank 0."""
    hosts = len(set(comm.allgather(socket.gethostname())))

    def make() -> Nodes:
        if case.mesh:
            mesh = read_mesh(case.mesh, case.periods)
            _require_room(case, len(mesh.triangles) / 2, hosts)
        else:
            _require_room(case, case.box().vertex_count, hosts)
            mesh = case.box().mesh()
        return Nodes.on(mesh, case.degree)

    return on_root(comm, make)


def start_scheme(case: Case, comm: Any, nodes: Nodes | None, warn: Warn) -> Scheme:
    """The scheme at t = 0."""
    whole = None

    def start_clock() -> Clock:
        nonlocal whole
        assert nodes is not None
        whole = initial_densities(case, nodes, lambda rho: perturbed(case, nodes, rho))
        dt = first_step(case.model(), float(whole.sum(axis=1).max()), case.dt)
        return Clock(dt=dt, mass=float((nodes.weights @ whole).sum()))

    clock = from_root(comm, start_clock)
    space = PeriodicSpace(comm, nodes)
    densities = space.scatter(whole)
    return make_scheme(case, space, clock, densities, densities, warn)


def make_scheme(
    case: Case, space: PeriodicSpace, clock: Clock, densities: Floats, previous: Floats, warn: Warn
) -> Scheme:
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


def _require_room(case: Case, vertices: float, hosts: int) -> None:
    """The constants are peak sizes per node, measured by benchmarks/."""
    q, nodes = case.states, vertices * case.degree**2
    neighbours = {1: 7, 2: 11.5, 3: 17, 4: 23.5}[case.degree]
    if case.assembled or case.degree > 1:
        solver = 16 * neighbours * q**2 + 400 * q
    else:
        solver = 350 * q + 10 * q**2
    require_memory(
        nodes * (800 + solver / hosts),
        f"{nodes * q:.3g} unknowns",
        "Lower --N or --degree, or run on more hosts.",
    )
