"""The equispaced Lagrange triangle, so that stored fields can be read without DOLFINx."""

import numpy as np

from apm_fem.arrays import Floats, Indices

SIDES = np.array([[-1, 1, 0], [-1, 0, 1]])
"""The barycentric steps from corner 0 to the other two."""


def lattice(degree: int) -> Indices:
    """Barycentric coordinates times `degree`: corners, the edges opposite them, the interior."""
    corners = np.eye(3, dtype=int)
    edges = [
        (degree - step) * corners[start] + step * corners[end]
        for start, end in [(1, 2), (2, 0), (0, 1)]
        for step in range(1, degree)
    ]
    inner = [(degree - i - j, i, j) for i in range(1, degree) for j in range(1, degree - i)]
    return np.array([*degree * corners, *edges, *inner])


def basis(degree: int, barycentric: Floats) -> Floats:
    """Every basis function (columns) at every point (rows)."""
    factors = np.ones((degree + 1, *barycentric.shape), np.result_type(barycentric, float))
    for order in range(degree):
        factors[order + 1] = factors[order] * (degree * barycentric - order) / (order + 1)
    first, second, third = lattice(degree).T
    return (factors[first, :, 0] * factors[second, :, 1] * factors[third, :, 2]).T


def slopes(degree: int, barycentric: Floats) -> Floats:
    """Of the basis along `SIDES`, with the axes point, side and function. By a complex step."""
    return np.stack([basis(degree, barycentric + 1e-30j * side).imag for side in SIDES], 1) * 1e30


def quadrature(points_per_side: int) -> tuple[Floats, Floats]:
    """Barycentric points and weights that sum to 1, exact to degree 2 `points_per_side` - 2."""
    roots, weights = np.polynomial.legendre.leggauss(points_per_side)
    u, v = (axis.ravel() for axis in np.meshgrid((roots + 1) / 2, (roots + 1) / 2))
    points = np.column_stack([u, (1 - u) * v, (1 - u) * (1 - v)])
    return points, np.outer(weights, weights).ravel() * (1 - u) / 2


def basis_means(degree: int) -> Floats:
    points, weights = quadrature(degree + 1)
    return weights @ basis(degree, points)


def linear_pieces(degree: int) -> Indices:
    """The degree^2 small triangles between the nodes, for drawing."""
    number = {(i, j): node for node, (_, i, j) in enumerate(lattice(degree))}
    upright = [[(i, j), (i + 1, j), (i, j + 1)] for i, j in number]
    inverted = [[(i + 1, j), (i + 1, j + 1), (i, j + 1)] for i, j in number]
    inside = (piece for piece in upright + inverted if set(piece) <= number.keys())
    return np.array([[number[corner] for corner in piece] for piece in inside])
