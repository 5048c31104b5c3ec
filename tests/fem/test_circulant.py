"""The direct solver of structured tori, against the iterative one that serves any mesh."""

import numpy as np
import pytest

from apm_fem import Model, System
from apm_fem.domain.meshes.box import Box
from apm_fem.domain.meshes.mesh import Mesh
from apm_fem.domain.nodes import Nodes
from apm_fem.fem.schemes.stage_solvers import CirculantTransport, FreeTransport
from apm_fem.fem.space import LocalSpace
from apm_fem.launch.communicators import world
from apm_fem.model.system_model import SystemModel


@pytest.mark.parametrize(
    ("q", "degree", "box"),
    [
        (4, 4, Box("square", 7, 4)),
        (4, 2, Box("rectangle", 7, 3, 9, 5)),
        (6, 2, Box("rhombus", 7, 6)),
        pytest.param(6, 3, Box("rhombus", 7, 5, gluing="plain"), marks=pytest.mark.validation),
    ],
)
def test_both_solve_a_stage_alike(q, degree, box):
    model, space = Model(q, 0.6, 1.3, D=0.8), LocalSpace(world(), Nodes.on(box.mesh(), degree))
    base = np.random.default_rng(0).random((space.owned, q))
    circulant, free = (
        CirculantTransport.of(model, space),
        FreeTransport(model, space, 1e-14, range(1, 6)),
    )
    for shift in (0.3, 0.01):
        direct, iterated = np.zeros((2, *base.shape))
        circulant.solve(base, shift, direct)
        free.solve(base, shift, iterated, 0.0, space.norm(base))
        assert np.abs(direct - iterated).max() < 1e-11 * np.abs(iterated).max()


def test_a_mesh_that_does_not_repeat_is_left_to_the_other():
    regular = Box("square", 8, 4).mesh()
    moved, flipped = regular.points.copy(), regular.triangles.copy()
    moved[np.linalg.norm(moved - 4, axis=1).argmin()] += 1e-6
    middles = regular.points[flipped].mean(axis=1)
    pair = np.flatnonzero((np.abs(middles - 3) < 1).all(axis=1))
    corners, counts = np.unique(flipped[pair], return_counts=True)
    flipped[pair] = [[*corners[counts == 1], shared] for shared in corners[counts == 2]]
    meshes = [
        Box("square", 8, 4, unstructured=True).mesh(),
        Mesh(moved, regular.triangles, regular.region),
        Mesh(regular.points, flipped, regular.region),
    ]
    for mesh in meshes:
        space = LocalSpace(world(), Nodes.on(mesh, 2))
        assert CirculantTransport.of(Model(4, 0.6, 1.3), space) is None


def test_a_first_state_that_stands_still_does_not_rule_it_out():
    system = System({"rest": (0, 0, 0, 0), "right": (2, 1, 0, 1)}, {("rest", "right"): 1})
    space = LocalSpace(world(), Nodes.on(Box("square", 8, 4).mesh(), 2))
    assert CirculantTransport.of(SystemModel(system), space) is not None
