"""The values of a distributed field at any points."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from apm_fem.arrays import Floats, Indices
from apm_fem.domain import curved, lagrange, locator
from apm_fem.domain.shares.routing import Lookup, Route
from apm_fem.domain.shares.territory import Territory

_ROUNDING = 1e-9  # of a barycentric coordinate


def sampler(
    territory: Territory, points: Floats, unknowns: Indices | None = None
) -> Callable[[Floats], Floats]:
    """Takes a field to its values at this rank's `points`, which lie within the walls.

    It saves a search to give the `unknowns` that lie at the points, with -1 where there is none.
    """
    unknowns = np.full(len(points), -1) if unknowns is None else unknowns
    is_between = unknowns < 0
    nodes, barycentric = _located(territory, points[is_between])
    lengths = np.where(is_between, nodes.shape[1], 1)
    columns, is_found = np.repeat(unknowns, lengths), np.repeat(is_between, lengths)
    columns[is_found], values = nodes.ravel(), np.ones(len(columns))
    values[is_found] = lagrange.basis(territory.degree, barycentric).ravel()
    lookup = Lookup(territory.comm, territory.owned, columns)
    matrix = sparse.csr_matrix(
        (values, lookup.index, np.r_[0, np.cumsum(lengths)]),
        (len(points), territory.owned + len(lookup.foreign)),
    )
    return lambda field: matrix @ lookup.table(field)


def _located(territory: Territory, points: Floats) -> tuple[Indices, Floats]:
    """The unknowns of the cell that holds each point, and its barycentric coordinates there."""
    comm = territory.comm
    route = Route(comm, territory.partition.owners(points))
    nodes, barycentric, depths = map(route.answer, _best_cells(territory, route.send(points)))
    # Beside a round wall, or on a rank with hardly any cells, another rank may know a better one.
    doubtful = np.flatnonzero(depths < -_ROUNDING)
    if comm.size > 1:
        route = Route(comm, np.tile(np.arange(comm.size), len(doubtful)))
        asked = route.send(np.repeat(points[doubtful], comm.size, axis=0))
        *offers, depths = map(route.answer, _best_cells(territory, asked))
        best = depths.reshape(-1, comm.size).argmax(axis=1) + comm.size * np.arange(len(doubtful))
        nodes[doubtful], barycentric[doubtful] = (offer[best] for offer in offers)
    return nodes, barycentric


def _best_cells(territory: Territory, points: Floats) -> tuple[Indices, Floats, Floats]:
    """Of this rank's. The last result is how deep each point lies within the straight cell."""
    cell_points, count = territory.cell_points, len(points)
    if not count or not len(cell_points):
        nodes = np.zeros((count, territory.near_cells.shape[1]), territory.near.dtype)
        return nodes, np.zeros((count, 3)), np.full(count, -np.inf)
    shaping = np.arange(cell_points.size // 2).reshape(len(cell_points), -1)
    cells, barycentric = locator.locate(
        territory.region, cell_points.reshape(-1, 2), shaping[:, :3], points, gap=np.inf
    )
    depths = barycentric.min(axis=1)
    if shaping.shape[1] > 3:
        bent = (depths > -1) & curved.is_curved(territory.degree, cell_points[cells])
        shapes, straight = cell_points[cells[bent]], barycentric[bent]
        images = np.einsum("cn,cnx->cx", straight, shapes[:, :3])
        barycentric[bent] = curved.barycentric_in(territory.degree, shapes, images, straight)
    return territory.near[territory.near_cells[cells]], barycentric, depths
