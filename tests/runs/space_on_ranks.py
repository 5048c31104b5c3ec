"""A program for mpiexec that compares each rank's nodes and space with the serial nodes."""

import itertools
from functools import partial

import numpy as np

from apm_fem.analysis.grid import Grid
from apm_fem.domain.initial_states import with_noise
from apm_fem.domain.meshes.box import Box
from apm_fem.domain.meshes.mesh import incidence
from apm_fem.domain.nodes import Nodes
from apm_fem.fem.space import HALO_LAYERS, LocalSpace, sampler
from apm_fem.launch.communicators import from_root, world


def joined(comm, block):
    return np.concatenate(comm.allgather(block))


def check(comm, make_nodes):
    whole, nodes = make_nodes(), make_nodes(comm=comm)
    assert np.abs(joined(comm, nodes.points) - whole.points).max() < 1e-13
    assert np.array_equal(joined(comm, nodes.cells), whole.cells)
    assert np.array_equal(joined(comm, nodes.unknown), whole.unknown)
    assert np.abs(joined(comm, nodes.weights) - whole.weights).max() < 1e-12
    assert np.isclose(nodes.spacing, whole.spacing)
    assert Grid.covering(nodes).shape == Grid.covering(whole).shape

    space = LocalSpace(comm, nodes)
    assert np.ptp(comm.allgather(space.owned)) <= 1
    check_halo(space, whole, joined(comm, space.stored_numbers()).astype(int))
    values = with_noise(np.ones((whole.count, 3)), 0.5, 7)
    owned = space.from_stored(with_noise(np.ones((len(nodes.block), 3)), 0.5, 7, nodes.block.start))
    assert np.array_equal(joined(comm, space.at_points(owned)), values[whole.unknown])

    region, random = whole.region, np.random.default_rng(comm.rank)
    points = random.uniform(-1.0 * region.periodic, 1 + region.periodic, (40, 2)) @ region.sides
    for x, y, radius in region.obstacles:
        points = np.vstack(
            [points, [x, y] + radius * np.c_[np.cos(points[:, 0]), np.sin(points[:, 0])]]
        )
    points = points[region.contains(points)]
    assert np.abs(sampler(space, points)(owned) - whole.interpolation(points) @ values).max() < 1e-9


def check_halo(space, whole, stored_number):
    cells = whole.unknown[whole.cells]
    members, layers = incidence(cells, whole.count), np.full(whole.count, 99)
    layers[stored_number[space.first :][: space.owned]] = 0
    for layer in range(1, HALO_LAYERS + 2):
        layers[(members.T @ (members @ (layers < layer))) & (layers > layer)] = layer
    assert np.array_equal(space.halo_layer, layers[stored_number[space.local_to_global]])
    wanted = cells[layers[cells].min(axis=1) <= HALO_LAYERS]
    assert sorted(stored_number[space.cells].tolist()) == sorted(wanted.tolist())


def main(comm):
    tori = [Box("square", 3, 3), Box("rhombus", 9, 14), Box("rectangle", 40, 40, 3, 3)]
    for box, degree in itertools.product(tori, (1, 3)):
        check(comm, partial(Nodes.on_torus, box, degree))
    mesh = from_root(comm, Box("square", 12, 4, walls="y", obstacle=(1, 6, 2), grading=1).mesh)
    for refinement, degree in [(1, 4), (4, 1), (2, 2)]:
        check(comm, partial(Nodes.on, mesh, degree, refinement))
    return comm.allreduce(1)


if __name__ == "__main__":
    print(main(world()))
