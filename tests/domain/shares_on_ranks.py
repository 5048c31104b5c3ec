"""Run under mpiexec by test_shares.py: each rank's part against the whole mesh, which all make."""

import itertools

import numpy as np

from apm_fem.analysis.grid import Grid
from apm_fem.domain.initial_states import with_noise
from apm_fem.domain.meshes.box import Box
from apm_fem.domain.nodes import Nodes
from apm_fem.domain.shares.numbering import share_of
from apm_fem.domain.shares.pieces import structured_piece, subdivided_piece
from apm_fem.domain.shares.sampling import sampler
from apm_fem.domain.shares.territory import Territory, neighbours
from apm_fem.launch.communicators import Alone, from_root, world

LAYERS = 2


def joined(comm, part):
    return np.concatenate(comm.allgather(part))


def check(comm, make_piece, degree):
    one, share = (share_of(each, make_piece(each), degree) for each in (Alone(), comm))
    nodes = Nodes(one.region, degree, one.points, one.cells, one.unknown)
    assert np.abs(joined(comm, share.points) - nodes.points).max() < 1e-13
    assert np.array_equal(joined(comm, share.cells), nodes.cells)
    assert np.array_equal(joined(comm, share.unknown), nodes.unknown)

    territory = Territory(share, LAYERS)
    stored = territory.stored()
    assert np.ptp(comm.allgather(territory.owned)) <= 1
    assert np.abs(joined(comm, stored.weights) - nodes.weights).max() < 1e-12
    assert np.isclose(stored.spacing, nodes.spacing)
    assert Grid.covering(stored).shape == Grid.covering(nodes).shape

    names = territory.from_stored(stored.first + np.arange(len(stored.weights)))
    check_layers(territory, nodes, joined(comm, names))
    whole = with_noise(np.ones((nodes.count, 3)), 0.5, 7)
    field = territory.from_stored(
        with_noise(np.ones((len(stored.weights), 3)), 0.5, 7, stored.first)
    )
    assert np.array_equal(joined(comm, territory.at_points(field)), whole[nodes.unknown])

    region, random = nodes.region, np.random.default_rng(comm.rank)
    points = random.uniform(-1.0 * region.periodic, 1 + region.periodic, (40, 2)) @ region.sides
    for x, y, radius in region.obstacles:
        points = np.vstack(
            [points, [x, y] + radius * np.c_[np.cos(points[:, 0]), np.sin(points[:, 0])]]
        )
    points = points[region.contains(points)]
    values = sampler(territory, points)(field)
    assert np.abs(values - nodes.interpolation(points) @ whole).max() < 1e-9


def check_layers(territory, nodes, stored_number):
    cells = nodes.unknown[nodes.cells]
    graph, depths = neighbours(cells, nodes.count), np.full(nodes.count, 99)
    depths[stored_number[territory.first :][: territory.owned]] = 0
    for depth in range(1, LAYERS + 2):
        depths[(graph @ (depths < depth)) & (depths > depth)] = depth
    assert np.array_equal(territory.depths, depths[stored_number[territory.near]])
    wanted = cells[depths[cells].min(axis=1) <= LAYERS]
    assert sorted(stored_number[territory.cells].tolist()) == sorted(wanted.tolist())


def main(comm):
    tori = [Box("square", 3, 3), Box("rhombus", 9, 14), Box("rectangle", 40, 40, 3, 3)]
    for box, degree in itertools.product(tori, (1, 3)):
        check(comm, lambda each, box=box: structured_piece(each, box, 1), degree)
    mesh = from_root(comm, Box("square", 12, 4, walls="y", obstacle=(1, 6, 2), grading=1).mesh)
    for factor, degree in [(1, 4), (4, 1), (2, 2)]:
        check(comm, lambda each, factor=factor: subdivided_piece(each, mesh, factor), degree)
    return comm.allreduce(1)


if __name__ == "__main__":
    print(main(world()))
