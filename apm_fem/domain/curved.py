"""Isoparametric triangles: the polynomial through a cell's nodes is also its shape.

`cell_points` has the axes cell, node and coordinate.
"""

import numpy as np

from apm_fem.arrays import Floats, Indices
from apm_fem.domain import lagrange

_NEWTON_STEPS = 6


def is_curved(degree: int, cell_points: Floats) -> Indices:
    corners = cell_points[:, :3]
    straight = lagrange.lattice(degree) / degree @ corners
    size = np.ptp(corners, axis=1).max(axis=1)
    return np.abs(cell_points - straight).max(axis=(1, 2)) > 1e-10 * size


def tangents(degree: int, cell_points: Floats, barycentric: Floats) -> Floats:
    """Along the two sides from corner 0, with the axes cell, point, side and coordinate."""
    return np.einsum("psn,cnx->cpsx", lagrange.slopes(degree, barycentric), cell_points)


def local_areas(degree: int, cell_points: Floats, barycentric: Floats) -> Floats:
    """The area that each cell (rows) would have if it were everywhere as at each point."""
    return np.linalg.det(tangents(degree, cell_points, barycentric)) / 2


def basis_integrals(degree: int, cell_points: Floats) -> Floats:
    points, weights = lagrange.quadrature(2 * degree)
    return (local_areas(degree, cell_points, points) * weights) @ lagrange.basis(degree, points)


def barycentric_in(degree: int, cell_points: Floats, points: Floats, guess: Floats) -> Floats:
    """Of one point for each cell, which may lie a little outside it."""
    found = guess.copy()
    for _ in range(_NEWTON_STEPS):
        miss = points - np.einsum("cn,cnx->cx", lagrange.basis(degree, found), cell_points)
        jacobian = np.einsum("csn,cnx->cxs", lagrange.slopes(degree, found), cell_points)
        found += np.linalg.solve(jacobian, miss[..., None])[..., 0] @ lagrange.SIDES
    return found
