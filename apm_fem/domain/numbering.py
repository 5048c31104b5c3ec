"""The numbering of points, cells and unknowns that run folders store.

The mesh's vertices come first, then the nodes on edges, and then those inside cells. Each rank
makes an even block of the triangles and numbers their nodes together with the other ranks. So no
rank holds the whole of a refined mesh, and the result does not depend on the number of ranks.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from apm_fem.arrays import Floats, Indices
from apm_fem.domain import lagrange
from apm_fem.domain.distributed import (
    AllToAll,
    block_offsets,
    block_owners,
    even_block,
    inverse_permutation,
)
from apm_fem.domain.meshes.box import Box
from apm_fem.domain.meshes.mesh import Mesh, match_tolerance
from apm_fem.domain.region import Region, point_text
from apm_fem.errors import InputError
from apm_fem.launch.communicators import SerialCommunicator, on_all

_STARTS, _ENDS = [1, 2, 0], [2, 0, 1]  # the ends of the edge opposite each corner
# `Mesh` has aligned periodic images, so they match to this small fraction of its tolerance.
_IMAGE_TOLERANCE = 1e-3


def on_mesh(comm: Any, mesh: Mesh, refinement: int, degree: int) -> tuple[Floats, Indices, Indices]:
    """Return this rank's blocks of `points`, `cells` and `unknown` for `Nodes.on`."""
    return _number(comm, on_all(comm, lambda: _refined_block(comm, mesh, refinement)), degree)


def on_torus(comm: Any, box: Box, refinement: int, degree: int) -> tuple[Floats, Indices, Indices]:
    """Return this rank's blocks of `points`, `cells` and `unknown` for `Nodes.on_torus`."""
    return _number(comm, _structured_block(comm, box, refinement), degree)


class _TriangleBlock(NamedTuple):
    """A `_TriangleBlock` holds one rank's consecutive triangles, made without communication.

    `triangles` indexes the vertices, whose global `numbers`, coordinates (`points`) and `sides`
    are listed. A vertex may be listed more than once. `sides` has one bit for each stretch of the
    border that the vertex lies on, so an edge is on the border if its ends have a bit in common.
    `vertex_count` counts the vertices of all ranks. `tolerance` and `map_points` are as in `Mesh`.
    """

    region: Region
    tolerance: float
    vertex_count: int
    numbers: Indices
    points: Floats
    sides: Indices
    triangles: Indices
    map_points: Callable[[Floats], Floats]


def _structured_block(comm: Any, box: Box, refinement: int) -> _TriangleBlock:
    """Generate this rank's triangles of a structured torus.

    Stored runs and seeded noise depend on the numbering, which is the one that gmsh 4 gives these
    boxes: the border comes first, and then the interior, column by column.
    """
    counts, sides = box.grid
    columns, rows = refinement * counts[0], refinement * counts[1]
    own, is_rhombus = even_block(comm, 2 * columns * rows), box.shape == "rhombus"
    first, last = own.start // (2 * rows), -(-own.stop // (2 * rows))
    i, j = np.ogrid[first : last + 1, : rows + 1]

    numbers = (2 * (columns + rows) + (i - 1) * (rows - 1) + j - 1).astype(np.int32)
    border_i, border_j = _border_in_order(columns, rows, is_rhombus)
    here = np.flatnonzero((first <= border_i) & (border_i <= last))
    numbers[border_i[here] - first, border_j[here]] = here
    along, across = i / columns, j / rows
    points = np.stack([along * a + across * b for a, b in sides.T], axis=-1).reshape(-1, 2)
    bits = ((i == 0) + 2 * (i == columns)).astype(np.uint8) | (
        4 * (j == 0) + 8 * (j == rows)
    ).astype(np.uint8)

    right = rows + 1
    halves = (
        [0, right, 1, 1, right, right + 1] if is_rhombus else [0, right, right + 1, right + 1, 1, 0]
    )
    lower_left = ((i[:-1] - first) * right + j[:, :-1]).astype(np.int32).reshape(-1, 1)
    triangles = (lower_left + np.array(halves, np.int32)).reshape(-1, 3)
    triangles = triangles[own.start - 2 * rows * first :][: len(own)]
    one_cell = np.vstack([[0, 0], sides / [[columns], [rows]]])
    return _TriangleBlock(
        box.region,
        match_tolerance(one_cell, np.array([[0, 1, 2]])),
        (columns + 1) * (rows + 1),
        numbers.ravel(),
        points,
        bits.ravel(),
        triangles,
        lambda barycentric: barycentric @ points[triangles],
    )


def _border_in_order(columns: int, rows: int, is_rhombus: bool) -> Indices:
    """Return the column and row of each border vertex: the .geo file's points, then its lines."""
    middle = columns // 2
    ends = [0, middle, columns] if is_rhombus else [0, columns]
    between = [i for i in range(columns) if i not in ends]
    top = sorted(between, key=lambda i: is_rhombus and i < middle)
    vertices = [(i, 0) for i in ends] + [(i, rows) for i in reversed(ends)]
    vertices += [(i, 0) for i in between] + [(columns, j) for j in range(1, rows)]
    vertices += [(i, rows) for i in top] + [(0, j) for j in range(1, rows)]
    return np.array(vertices).T


def _refined_block(comm: Any, mesh: Mesh, refinement: int) -> _TriangleBlock:
    """Cut each triangle of `mesh` into `refinement` squared, and keep this rank's block of them."""
    lattice, small = lagrange.lattice(refinement), lagrange.subtriangles(refinement)
    own = even_block(comm, len(mesh.triangles) * len(small))
    coarse = slice(own.start // len(small), -(-own.stop // len(small)))
    kept = slice(own.start - coarse.start * len(small), own.stop - coarse.start * len(small))
    # The new vertices are the coarse mesh's Lagrange nodes of the degree `refinement`.
    numbers, vertex_count = _cell_nodes(
        SerialCommunicator(), mesh.triangles, len(mesh.points), refinement, coarse
    )
    points = mesh.map_points(lattice / refinement, coarse).reshape(-1, 2)
    is_border = np.zeros((len(mesh.triangles), 3), np.uint8)
    is_border.flat[mesh.border] = 1
    bits = is_border[coarse] @ ((lattice == 0) * [1, 2, 4]).T.astype(np.uint8)
    offsets = len(lattice) * np.arange(len(numbers))
    triangles = (offsets[:, None, None] + small).reshape(-1, 3)[kept]
    if (folded := lagrange.signed_areas(points.take(triangles, axis=0)) <= 0).any():
        is_file = mesh.region.outline == "mesh"
        cure = "Use shorter edges along that wall." if is_file else "Raise --N or --grading."
        raise InputError(
            f"The cell at {point_text(points[triangles[folded.argmax(), 0]].round(4))} is bent too "
            f"much by a wall to be subdivided. {cure}"
        )

    def map_points(barycentric: Floats) -> Floats:
        in_coarse = (barycentric @ lattice[small] / refinement).reshape(-1, 3)
        return mesh.map_points(in_coarse, coarse).reshape(-1, len(barycentric), 2)[kept]

    return _TriangleBlock(
        mesh.region,
        mesh.tolerance / refinement,
        vertex_count,
        numbers.ravel(),
        points,
        bits.ravel(),
        triangles,
        map_points,
    )


def _number(comm: Any, block: _TriangleBlock, degree: int) -> tuple[Floats, Indices, Indices]:
    """Number the nodes of all ranks' triangles, and send each point to the rank that stores it."""
    cells, count = _cell_nodes(
        comm, block.numbers.take(block.triangles), block.vertex_count, degree
    )
    groups = [(block.numbers, block.points, block.sides > 0)]
    if degree > 1:
        sides, on_border = block.sides[block.triangles], np.zeros(cells[:, 3:].shape, bool)
        edges = sides[:, _STARTS] & sides[:, _ENDS]
        on_border[:, : 3 * (degree - 1)] = np.repeat(edges, degree - 1, axis=1)
        coordinates = block.map_points(lagrange.lattice(degree)[3:] / degree).reshape(-1, 2)
        groups.append((cells[:, 3:].ravel(), coordinates, on_border.ravel()))

    own = even_block(comm, count)
    offsets, points, border = block_offsets(comm, len(own)), np.empty((len(own), 2)), []
    for numbers, coordinates, on_border in groups:
        to_owners = AllToAll(comm, block_owners(offsets, numbers))
        rows = to_owners.send(numbers) - own.start
        # NumPy copies a row faster as one complex number.
        points.view(complex)[rows, 0] = to_owners.send(coordinates).view(complex)[:, 0]
        border.append(rows[to_owners.send(on_border)])
    return points, cells, _unknowns(comm, block, own, points, np.unique(np.concatenate(border)))


def _cell_nodes(
    comm: Any, corners: Indices, vertex_count: int, degree: int, chosen: slice = slice(None)
) -> tuple[Indices, int]:
    """Return the point numbers of the `chosen` cells, and the number of points on all ranks.

    `corners`, of shape (cells, 3), is this rank's block of the triangles. Edges are numbered in
    the order of their ends, and the nodes on an edge from its lower end to its higher one.
    """
    if degree == 1:
        return corners[chosen].astype(np.int32, copy=False), vertex_count
    start, end = corners[:, _STARTS], corners[:, _ENDS]
    lower = np.minimum(start, end).astype(np.int64).ravel()
    to_owners = AllToAll(comm, lower * comm.size // vertex_count)
    keys = to_owners.send(lower * vertex_count + np.maximum(start, end).ravel())
    distinct, local_edges = np.unique(keys, return_inverse=True)
    edge_offsets, cell_offsets = (block_offsets(comm, len(x)) for x in (distinct, corners))
    edges = to_owners.reply(edge_offsets[comm.rank] + local_edges).reshape(-1, 3, 1)[chosen]

    steps, per_cell = np.arange(degree - 1), (degree - 1) * (degree - 2) // 2
    along = np.where((start < end)[chosen, :, None], steps, steps[::-1])
    on_edges = (vertex_count + edges * (degree - 1) + along).reshape(-1, 3 * (degree - 1))
    first_inner = vertex_count + edge_offsets[-1] * (degree - 1)
    cell_numbers = cell_offsets[comm.rank] + np.arange(len(corners))[chosen, None]
    inner = first_inner + per_cell * cell_numbers + np.arange(per_cell)
    numbers = np.concatenate([corners[chosen], on_edges, inner], axis=1, dtype=np.int32)
    return numbers, int(first_inner + per_cell * cell_offsets[-1])


def _unknowns(
    comm: Any, block: _TriangleBlock, own: range, points: Floats, border: Indices
) -> Indices:
    """Return the unknown of each of this rank's `points`, identifying the periodic images.

    Only the rows `border` can have images. They are few, so every rank gathers all of them.
    """
    numbers, coordinates = (
        np.concatenate(comm.allgather(part)) for part in (own.start + border, points[border])
    )
    region = block.region
    gaps = _IMAGE_TOLERANCE * block.tolerance / region.lengths
    first, second = map(_clusters, region.fractions(coordinates).T, region.periodic, gaps)
    _, rows, groups = np.unique(
        first * len(coordinates) + second, return_index=True, return_inverse=True
    )
    first_images = numbers[rows[groups]]
    original = np.arange(own.start, own.stop)
    original[border] = first_images[np.searchsorted(numbers, own.start + border)]
    return (original - np.searchsorted(numbers[first_images < numbers], original)).astype(np.int32)


def _clusters(fractions: Floats, is_periodic: bool, gap: float) -> Indices:
    """Label the values so that two have the same label unless a wider `gap` lies between them."""
    fractions = fractions % 1 if is_periodic else fractions
    order = np.argsort(fractions)
    ordered = fractions[order]
    labels = np.cumsum(np.diff(ordered, prepend=ordered[0]) > gap)
    if is_periodic and ordered[0] + 1 - ordered[-1] <= gap:
        labels[labels == labels[-1]] = 0
    return labels[inverse_permutation(order)]
