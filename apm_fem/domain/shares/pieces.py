"""Each rank's own run of the triangles of a mesh, made without communication."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from apm_fem.arrays import Floats, Indices
from apm_fem.domain import lagrange
from apm_fem.domain.meshes.box import Box
from apm_fem.domain.meshes.mesh import Mesh, match_tolerance, signed_areas
from apm_fem.domain.nodes import node_numbers
from apm_fem.domain.region import Region, point_text
from apm_fem.domain.shares.routing import even_run
from apm_fem.errors import InputError


class Piece(NamedTuple):
    """`triangles` points into the rows of `numbers`, `points` and `sides`, which list vertices.

    A vertex may be listed more than once. `sides` has a bit for each stretch of the border that
    it lies on, and so an edge is on the border if its ends share a bit. `placed` and `tolerance`
    are as in `Mesh`.
    """

    region: Region
    tolerance: float
    vertex_count: int
    numbers: Indices
    points: Floats
    sides: Indices
    triangles: Indices
    placed: Callable[[Floats], Floats]


def structured_piece(comm: Any, box: Box, factor: int) -> Piece:
    """Of the very mesh that gmsh makes of a structured torus with `factor` times the cells a side."""
    counts, sides = box.grid
    columns, rows = factor * counts[0], factor * counts[1]
    own, is_rhombus = even_run(comm, 2 * columns * rows), box.shape == "rhombus"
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
    return Piece(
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
    """Column and row of its vertices. gmsh numbers a .geo file's points, and then each line's."""
    middle = columns // 2
    ends = [0, middle, columns] if is_rhombus else [0, columns]
    between = [i for i in range(columns) if i not in ends]
    top = sorted(between, key=lambda i: is_rhombus and i < middle)
    vertices = [(i, 0) for i in ends] + [(i, rows) for i in reversed(ends)]
    vertices += [(i, 0) for i in between] + [(columns, j) for j in range(1, rows)]
    vertices += [(i, rows) for i in top] + [(0, j) for j in range(1, rows)]
    return np.array(vertices).T


def subdivided_piece(comm: Any, mesh: Mesh, factor: int) -> Piece:
    """Each triangle of the `mesh`, which all ranks have, cut into `factor` squared."""
    lattice, small = lagrange.lattice(factor), lagrange.linear_pieces(factor)
    own = even_run(comm, len(mesh.triangles) * len(small))
    coarse = slice(own.start // len(small), -(-own.stop // len(small)))
    kept = slice(own.start - coarse.start * len(small), own.stop - coarse.start * len(small))
    numbers, vertex_count = node_numbers(mesh, factor, coarse)
    points = mesh.placed(lattice / factor, coarse).reshape(-1, 2)
    is_border = np.zeros((len(mesh.triangles), 3), np.uint8)
    is_border.flat[mesh.border] = 1
    bits = is_border[coarse] @ ((lattice == 0) * [1, 2, 4]).T.astype(np.uint8)
    offsets = len(lattice) * np.arange(len(numbers))
    triangles = (offsets[:, None, None] + small).reshape(-1, 3)[kept]
    if (folded := signed_areas(points, triangles) <= 0).any():
        raise InputError(
            f"The cell at {point_text(points[triangles[folded.argmax(), 0]].round(4))} is bent too "
            "much by a wall to be subdivided. Raise --N or --grading."
        )

    def placed(barycentric: Floats) -> Floats:
        in_coarse = (barycentric @ lattice[small] / factor).reshape(-1, 3)
        return mesh.placed(in_coarse, coarse).reshape(-1, len(barycentric), 2)[kept]

    return Piece(
        mesh.region,
        mesh.tolerance / factor,
        vertex_count,
        numbers.ravel().astype(np.int32),
        points,
        bits.ravel(),
        triangles,
        placed,
    )
