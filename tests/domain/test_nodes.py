"""The nodes of structured, refined and curved meshes. runs/test_on_ranks.py distributes them."""

import numpy as np
import pytest
from support import DATA

from apm_fem.cases.solvers import Case
from apm_fem.domain import lagrange
from apm_fem.domain.initial_states import with_noise
from apm_fem.domain.meshes.box import Box
from apm_fem.domain.meshes.mesh import Mesh
from apm_fem.domain.nodes import Nodes
from apm_fem.domain.region import PointIndex
from apm_fem.storage.reader import RunReader


def cell_set(cells):
    return sorted(np.sort(cells, axis=1).tolist())


def assert_same_up_to_numbering(nodes, wanted):
    distances, twins = PointIndex(wanted.region, wanted.positions).nearest(nodes.positions)
    assert nodes.count == wanted.count == len(set(twins)) and distances.max() < 1e-9
    assert len(nodes.points) == len(wanted.points)
    assert cell_set(twins[nodes.unknown[nodes.cells]]) == cell_set(wanted.unknown[wanted.cells])
    assert nodes.weights == pytest.approx(wanted.weights[twins])


def assert_lagrange_nodes(nodes):
    """Check straight cells by brute force: each node is listed once, and only images are glued."""
    expected = lagrange.lattice(nodes.degree) / nodes.degree @ nodes.points[nodes.triangles]
    assert np.abs(nodes.points[nodes.cells] - expected).max() < 1e-9
    assert nodes.areas.min() > 0
    offsets = (nodes.points[:, None] - nodes.points).reshape(-1, 2)
    assert (np.hypot(*offsets.T) < 1e-9).sum() == len(nodes.points)
    are_images = np.hypot(*nodes.region.shortest(offsets).T) < 1e-9
    assert np.array_equal(are_images, (nodes.unknown[:, None] == nodes.unknown).ravel())


@pytest.mark.parametrize(
    "box",
    [
        Box("square", 7, 3),
        Box("rectangle", 9, 7, 4, 5),
        Box("rhombus", 5, 4),
        Box("rhombus", 5, 10),
        Box("rhombus", 5, 3, gluing="plain"),
        Box("rhombus", 5, 7, gluing="plain"),
    ],
)
def test_a_structured_torus_has_the_triangles_that_gmsh_gives_it(box):
    mesh = box.mesh()
    for degree in (1, 2, 3, 4):
        nodes = Nodes.on_torus(box, degree)
        assert_same_up_to_numbering(nodes, Nodes.on(mesh, degree))
        if len(nodes.points) < 600:  # The brute-force check takes quadratic time.
            assert_lagrange_nodes(nodes)


@pytest.mark.parametrize("name", ["paper", "accurate"])
def test_a_structured_torus_is_numbered_as_in_the_first_release(name):
    stored = RunReader(DATA / "format_1" / name)
    nodes = Nodes.on_torus(Case(**stored.case).box(), stored.nodes.degree)
    assert nodes.points == pytest.approx(stored.nodes.points, abs=1e-9)
    assert np.array_equal(nodes.cells, stored.nodes.cells)
    assert np.array_equal(nodes.unknown, stored.nodes.unknown)


def test_a_subdivided_torus_is_the_finer_one():
    nodes = Nodes.on_torus(Box("rectangle", 9, 4, 7), 2, refinement=4)
    assert_same_up_to_numbering(nodes, Nodes.on(Box("rectangle", 9, 16, 7, 12).mesh(), 2))


@pytest.mark.parametrize(
    "box", [Box("rhombus", 5, 4, unstructured=True), Box("square", 9, 4, walls="x", grading=3)]
)
def test_subdividing_halves_each_edge(box):
    coarse = mesh = box.mesh()
    assert_lagrange_nodes(Nodes.on(coarse, 3))
    for _ in range(2):
        halved = Nodes.on(mesh, 2)
        quarters = halved.cells[:, [0, 5, 4, 5, 1, 3, 4, 3, 2, 3, 4, 5]].reshape(-1, 3)
        mesh = Mesh(halved.points, quarters, mesh.region)
    assert_same_up_to_numbering(Nodes.on(coarse, 3, refinement=4), Nodes.on(mesh, 3))


@pytest.mark.parametrize(("degree", "order"), [(1, 2), (2, 4)])
def test_subdivided_cells_follow_a_round_wall(degree, order):
    mesh = Box("square", 12, 4, obstacle=(1, 6, 2), grading=1).mesh()
    coarse, fine = (
        Nodes.on(mesh, degree, factor).weights.sum() - (144 - 4 * np.pi) for factor in (2, 4)
    )
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.1)


def test_noise_is_the_default_generators():
    factors = 1 + 0.1 * np.random.default_rng(3).uniform(-1, 1, (9, 4))
    assert np.array_equal(with_noise(np.ones((4, 4)), 0.1, 3, first_row=5), factors[5:])
