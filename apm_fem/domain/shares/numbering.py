"""From the ranks' triangles to Lagrange nodes, numbered as `Nodes.on` does on the whole mesh."""

from typing import Any

import numpy as np

from apm_fem.arrays import Floats, Indices
from apm_fem.domain import lagrange
from apm_fem.domain.shares.pieces import Piece
from apm_fem.domain.shares.routing import Route, even_run, holders, inverse, run_starts
from apm_fem.domain.shares.share import Share

_STARTS, _ENDS = [1, 2, 0], [2, 0, 1]  # of the edge opposite each corner
_SAME = 1e-3  # of the mesh's tolerance: by now images differ by rounding only


def share_of(comm: Any, piece: Piece, degree: int) -> Share:
    cells, count = piece.numbers.take(piece.triangles), piece.vertex_count
    made = [(piece.numbers, piece.points, piece.sides > 0)]
    if degree > 1:
        others, count = _other_nodes(comm, cells, count, degree)
        sides, on_border = piece.sides[piece.triangles], np.zeros(others.shape, bool)
        edges = sides[:, _STARTS] & sides[:, _ENDS]
        on_border[:, : 3 * (degree - 1)] = np.repeat(edges, degree - 1, axis=1)
        places = piece.placed(lagrange.lattice(degree)[3:] / degree).reshape(-1, 2)
        made.append((others.ravel(), places, on_border.ravel()))
        cells = np.hstack([cells, others])

    run = even_run(comm, count)
    starts, points, border = run_starts(comm, len(run)), np.empty((len(run), 2)), []
    for numbers, places, on_border in made:
        route = Route(comm, holders(starts, numbers))
        rows = route.send(numbers) - run.start
        # As complex numbers, NumPy moves whole rows.
        points.view(complex)[rows, 0] = route.send(places).view(complex)[:, 0]
        border.append(rows[route.send(on_border)])
    unknown = _glued(comm, piece, run, points, np.unique(np.concatenate(border)))
    return Share(comm, piece.region, degree, points, cells, unknown)


def _other_nodes(comm: Any, corners: Indices, vertices: int, degree: int) -> tuple[Indices, int]:
    """Each triangle's nodes on its edges and within it, and the number of all points."""
    start, end = corners[:, _STARTS].ravel(), corners[:, _ENDS].ravel()
    lower = np.minimum(start, end).astype(np.int64)
    route = Route(comm, lower * comm.size // vertices)
    keys = route.send(lower * vertices + np.maximum(start, end))
    distinct, places = np.unique(keys, return_inverse=True)
    edge_starts, cell_starts = run_starts(comm, len(distinct)), run_starts(comm, len(corners))
    edges = route.answer(edge_starts[comm.rank] + places)

    steps, per_cell = np.arange(degree - 1), (degree - 1) * (degree - 2) // 2
    along = np.where((start < end)[:, None], steps, steps[::-1])
    on_edges = vertices + edges[:, None] * (degree - 1) + along
    first_inner = vertices + edge_starts[-1] * (degree - 1)
    own_cells = cell_starts[comm.rank] + np.arange(len(corners))
    inner = first_inner + per_cell * own_cells[:, None] + np.arange(per_cell)
    others = np.hstack([on_edges.reshape(len(corners), 3 * (degree - 1)), inner])
    return others.astype(np.int32), int(first_inner + per_cell * cell_starts[-1])


def _glued(comm: Any, piece: Piece, run: range, points: Floats, border: Indices) -> Indices:
    """The unknown of each point of the run. All ranks see the whole border, which is short."""
    numbers, places = (
        np.concatenate(comm.allgather(own)) for own in (run.start + border, points[border])
    )
    region = piece.region
    axes = zip(
        region.fractions(places).T, region.periodic, _SAME * piece.tolerance / region.lengths
    )
    first, second = (_clusters(*axis) for axis in axes)
    _, rows, groups = np.unique(
        first * len(places) + second, return_index=True, return_inverse=True
    )
    firsts = numbers[rows[groups]]
    original = np.arange(run.start, run.stop)
    original[border] = firsts[np.searchsorted(numbers, run.start + border)]
    return (original - np.searchsorted(numbers[firsts < numbers], original)).astype(np.int32)


def _clusters(fractions: Floats, wraps: bool, gap: float) -> Indices:
    """A label for each, shared by those that no wider `gap` parts."""
    fractions = fractions % 1 if wraps else fractions
    order = np.argsort(fractions)
    ordered = fractions[order]
    labels = np.cumsum(np.diff(ordered, prepend=ordered[0]) > gap)
    if wraps and ordered[0] + 1 - ordered[-1] <= gap:
        labels[labels == labels[-1]] = 0
    return labels[inverse(order)]
