"""Building the nodes and the time scheme that a case asks for."""

import socket
from typing import Any

from apm_fem.arrays import Floats
from apm_fem.cases.solvers import PAPER_STEP, EquationProblem
from apm_fem.domain.meshes.mesh_file import read_mesh
from apm_fem.domain.nodes import Nodes
from apm_fem.domain.region import Region
from apm_fem.errors import InputError, require
from apm_fem.fem.krylov import user_chose_preconditioner
from apm_fem.fem.schemes.accurate import AccurateScheme, past_limit, stable_step
from apm_fem.fem.schemes.paper import PaperScheme
from apm_fem.fem.schemes.scheme import FlipsFailed, IntegratorState, Scheme, Warn, check_flips
from apm_fem.fem.space import LocalSpace
from apm_fem.launch.communicators import from_root, on_root
from apm_fem.launch.console import Console
from apm_fem.launch.environment import require_memory
from apm_fem.model.hopping import hopping_of
from apm_fem.runs.initial_field import equations_start

_BYTES_OF_A_PROCESS = 1.5e8  # This leaves out the libraries, which a host loads only once.


def make_nodes(case: EquationProblem, comm: Any) -> Nodes:
    """Return the case's nodes, distributed over `comm`.

    A rank holds a whole mesh only if gmsh must make or read it, and then before it is subdivided.
    """
    refinement = 2**case.subdivide
    if case.mesh:
        mesh = from_root(comm, lambda: read_mesh(case.mesh, case.periods, case.walls))
        require_room(case, comm, len(mesh.triangles) / 2)
    else:
        box = case.box()
        require_room(case, comm, box.vertex_count)
        if not (box.has_walls or box.unstructured):
            return Nodes.on_torus(box, case.degree, refinement, comm)
        mesh = from_root(comm, box.mesh)
    return Nodes.on(mesh, case.degree, refinement, comm)


def report_walls(case: EquationProblem, region: Region, console: Console) -> None:
    """Say which periods a mesh file has, as it may have lost its links. FreeFem++ stores none."""
    if not case.mesh or region.is_torus:
        return
    found = f"The periods of {case.mesh.name} are: {region}. The rest of its border is a wall."
    if region.periodic.any() or not region.is_filled:
        console.note(found)
    else:
        console.warn("closed", f"{found} If opposite sides were meant to be glued, add --periods.")


def start_scheme(
    case: EquationProblem,
    space: LocalSpace,
    warn: Warn,
    start: Floats | None = None,
    field: Floats | None = None,
) -> Scheme:
    """Return the scheme at t = 0.

    The initial densities `start` and the external `field` are this rank's blocks, in the order of
    `Nodes`. Without `start`, the densities are made on the case's own nodes.
    """
    if start is None:
        start = equations_start(case, make_nodes(case, space.comm))[0]
    densities = space.from_stored(start)
    try:
        check_flips(space.comm, case.build_model(), densities)
    except FlipsFailed as error:
        raise InputError(*error.args) from None
    integrator = IntegratorState(
        dt=_first_step(case, space.comm, start, field), mass=space.mass(densities)
    )
    return make_scheme(case, space, integrator, densities, densities, warn, field)


def make_scheme(
    case: EquationProblem,
    space: LocalSpace,
    integrator: IntegratorState,
    densities: Floats,
    previous: Floats,
    warn: Warn,
    field: Floats | None = None,
) -> Scheme:
    """Return the scheme at the time of `integrator`.

    `densities` and `previous` are the owned rows of the space. The external `field`, if it varies
    in space, is this rank's block in the order of `Nodes`.
    """
    state = case.build_model(), space, integrator, densities, previous
    own_field = None if field is None else space.from_stored(field)
    common: dict[str, Any] = {"rtol": case.rtol, "warn": warn, "field": own_field}
    common["assembled"] = case.assembled
    if case.scheme == "paper":
        return PaperScheme(*state, automatic=case.dt is None, **common)
    require(
        not user_chose_preconditioner(),
        "The accurate scheme brings its own preconditioner. Drop the -pc_ options and preonly.",
    )
    return AccurateScheme(*state, tol=case.tol, **common)


def _first_step(case: EquationProblem, comm: Any, start: Floats, field: Floats | None) -> float:
    if case.scheme == "paper":
        return case.dt or PAPER_STEP
    limit = stable_step(comm, case.build_model(), start, field)
    require(case.tol or case.dt <= limit, past_limit(case.dt or 0, limit))
    return case.dt or min(limit, 1.0) * case.tol**0.25


def require_room(case: EquationProblem, comm: Any, vertices: float) -> None:
    """Refuse a run that would not fit into memory, given the `vertices` before subdivision.

    The constants estimate the peak bytes per node. benchmarks/parallel.py measures some of them.
    """
    hosts = len(set(comm.allgather(socket.gethostname())))
    q, nodes = case.states, vertices * 4**case.subdivide * case.degree**2
    neighbours = {1: 7, 2: 11.5, 3: 17, 4: 23.5}[case.degree]
    if case.scheme == "accurate" and not case.assembled:
        restricted = (
            8 * (q + 1) * max(4, 1 << (q - 1).bit_length()) if hopping_of(case.build_model()) else 0
        )
        solver = neighbours * (60 + 60 * max(q, 4) + restricted) + 250 * q
    elif case.assembled or case.degree > 1:
        solver = 16 * neighbours * q**2 + 400 * q
    else:
        solver = 350 * q + 10 * q**2
    needed = (nodes * (700 + solver) + comm.size * _BYTES_OF_A_PROCESS) / hosts
    cure = f"Lower {'' if case.mesh else '--N, '}--subdivide or --degree, or use more hosts."
    what = f"{nodes * q:.3g} unknowns"
    on_root(comm, lambda: require_memory(needed, what, cure, comm.size / hosts))
    is_assembled = case.assembled or (case.scheme == "paper" and case.degree > 1)
    entries = nodes * neighbours * (q**2 if is_assembled else 1) / comm.size
    require(
        max(nodes * q, entries) < 2**31,
        f"{what} on {comm.size} rank(s) are more than 32-bit indices can number. {cure}",
    )
