import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from apm_fem.domain.lattice import Lattice
from apm_fem.domain.locator import MESH_ROUNDING, locate
from apm_fem.domain.meshes.box import Box
from apm_fem.domain.meshes.mesh import Mesh
from apm_fem.domain.nodes import Nodes
from apm_fem.domain.region import Region

# Corners, points on edges, and the points at which the centres of neighbours are equally far.
SPECIAL = np.array([(i, j, 6 - i - j) for i in range(7) for j in range(7 - i)]) / 6


def assert_found(nodes, points):
    """The barycentric coordinates are those of a point inside, and lead back to an image."""
    cells, barycentric = nodes.locate(points)
    back = np.einsum("pk,pkd->pd", barycentric, nodes.points[nodes.triangles[cells]])
    assert barycentric.min() > -1e-6
    assert np.abs(barycentric.sum(axis=1) - 1).max() < 1e-9
    laps = nodes.region.fractions(back - points)
    rounding = 1e-14 * np.linalg.cond(nodes.region.periods) * (1 + np.abs(points).max())
    assert np.abs(laps - np.round(laps)).max() < rounding


def special_points(nodes):
    return (SPECIAL @ nodes.points[nodes.triangles]).reshape(-1, 2)


@pytest.mark.parametrize(("triangular", "shifted"), [(False, False), (True, False), (True, True)])
def test_every_point_of_small_lattices_is_found(triangular, shifted):
    sizes = [*itertools.product([1, 2, 3, 4, 20], repeat=2), *((n, n) for n in range(5, 20))]
    for columns, rows in sizes:
        if not (shifted and rows % 2):
            nodes = Lattice(columns, rows, triangular, shifted).nodes
            eighths = np.indices((24, 24)).reshape(2, -1).T / 8 - 1
            assert_found(nodes, np.vstack([special_points(nodes)[::5], eighths]))


@settings(max_examples=40)
@given(
    columns=st.integers(3, 12),
    rows=st.integers(3, 12),
    aspect=st.sampled_from([1, 1, 30, 1e-3]),
    shear=st.sampled_from([0, 0.5, -1, 7.3]),
    angle=st.just(0) | st.floats(0, 7),
    grading=st.sampled_from([0, 0.5, 0.99]),
    jitter=st.sampled_from([0, 0.2]),
    offset=st.sampled_from([0, -3.7, 1e3]),
    laps=st.sampled_from([0, 1, 10**5]),
)
def test_every_point_of_any_mesh_is_found(
    columns, rows, aspect, shear, angle, grading, jitter, offset, laps
):
    rng, grid = np.random.default_rng(columns * rows), Lattice(columns, rows).nodes
    moved = grid.points + rng.uniform(-jitter, jitter, (grid.count, 2))[grid.unknown]
    fractions = moved / [columns, rows]
    if min(columns, rows) > 5 and not jitter:
        fractions -= grading * np.sin(2 * np.pi * fractions) / (2 * np.pi)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    region = Region(np.array([[1, 0], [shear, aspect]]) @ turn)
    nodes = Nodes.on(Mesh(fractions @ region.periods + offset, grid.triangles, region))
    points = np.vstack([special_points(nodes), rng.random((100, 2)) @ region.periods])
    assert_found(nodes, points + rng.integers(-laps, laps + 1, points.shape) @ region.periods)


@pytest.mark.parametrize("shape", ["square", "rhombus"])
def test_every_point_of_an_unstructured_box_is_found(shape):
    nodes = Nodes.on(Box(shape, 16, 8, unstructured=True).mesh())
    assert_found(nodes, special_points(nodes))


def test_a_point_in_no_triangle_has_none():
    nodes = Lattice(6, 6).nodes
    points = np.array([[0.3, 6.3], [0.5, 0.5], [0.001, 0.5]])
    *_, depths = locate(nodes.region, nodes.points, nodes.triangles[1:], points)
    assert (depths >= -MESH_ROUNDING).tolist() == [False, True, False]
    assert nodes.interpolation(np.zeros((0, 2))).shape == (0, 36)
