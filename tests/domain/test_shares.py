"""A mesh made in shares is the one that gmsh and `Nodes.on` make whole."""

import sys
from pathlib import Path

import numpy as np
import pytest
from support import finish, spawn

from apm_fem.domain.initial_states import with_noise
from apm_fem.domain.meshes.box import Box
from apm_fem.domain.meshes.mesh import Mesh
from apm_fem.domain.nodes import Nodes
from apm_fem.domain.region import PointIndex
from apm_fem.domain.shares.numbering import share_of
from apm_fem.domain.shares.pieces import structured_piece, subdivided_piece
from apm_fem.launch.communicators import Alone


def nodes_of(piece, degree):
    share = share_of(Alone(), piece, degree)
    return Nodes(share.region, degree, share.points, share.cells, share.unknown)


def assert_same(nodes, wanted):
    assert nodes.points == pytest.approx(wanted.points, abs=1e-9)
    assert np.array_equal(nodes.cells, wanted.cells)
    assert np.array_equal(nodes.unknown, wanted.unknown)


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
def test_a_structured_torus_is_that_of_gmsh(box):
    mesh = box.mesh()
    for degree in (1, 2, 3, 4):
        assert_same(nodes_of(structured_piece(Alone(), box, 1), degree), Nodes.on(mesh, degree))


def test_a_subdivided_torus_is_the_finer_one():
    piece = structured_piece(Alone(), Box("rectangle", 9, 4, 7), 4)
    assert_same(nodes_of(piece, 2), Nodes.on(Box("rectangle", 9, 16, 7, 12).mesh(), 2))


@pytest.mark.parametrize(
    "box", [Box("rhombus", 5, 4, unstructured=True), Box("square", 9, 4, walls="x", grading=3)]
)
def test_subdividing_halves_each_edge(box):
    coarse = mesh = box.mesh()
    assert_same(nodes_of(subdivided_piece(Alone(), coarse, 1), 3), Nodes.on(coarse, 3))
    for _ in range(2):
        halved = Nodes.on(mesh, 2)
        quarters = halved.cells[:, [0, 5, 4, 5, 1, 3, 4, 3, 2, 3, 4, 5]].reshape(-1, 3)
        mesh = Mesh(halved.points, quarters, mesh.region)
    nodes, wanted = nodes_of(subdivided_piece(Alone(), coarse, 4), 3), Nodes.on(mesh, 3)
    distances, twins = PointIndex(mesh.region, wanted.positions).nearest(nodes.positions)
    assert nodes.count == wanted.count == len(set(twins)) and distances.max() < 1e-10
    assert nodes.weights == pytest.approx(wanted.weights[twins])


@pytest.mark.parametrize(("degree", "order"), [(1, 2), (2, 4)])
def test_subdivided_cells_follow_a_round_wall(degree, order):
    mesh = Box("square", 12, 4, obstacle=(1, 6, 2), grading=1).mesh()
    coarse, fine = (
        nodes_of(subdivided_piece(Alone(), mesh, factor), degree).weights.sum() - (144 - 4 * np.pi)
        for factor in (2, 4)
    )
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.1)


def test_noise_is_the_default_generators():
    factors = 1 + 0.1 * np.random.default_rng(3).uniform(-1, 1, (9, 4))
    assert np.array_equal(with_noise(np.ones((4, 4)), 0.1, 3, first_row=5), factors[5:])


@pytest.mark.parametrize(
    "ranks", [2, *(pytest.param(n, marks=pytest.mark.validation) for n in (5, 11))]
)
def test_ranks_hold_the_parts_of_the_whole(ranks):
    """Eleven are more than the smallest mesh has unknowns."""
    script = Path(__file__).with_name("shares_on_ranks.py")
    code, output, errors = finish(spawn(sys.executable, "-m", "mpi4py", script, ranks=ranks), 600)
    assert code == 0, errors
    assert "".join(output.split()) == str(ranks) * ranks
