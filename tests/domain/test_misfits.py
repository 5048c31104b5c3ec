"""Tables, surfaces and droplets that do not fit the region are not used silently."""

import numpy as np
import pytest
from support import mc, run

from apm_fem import InputError
from apm_fem.domain.initial_states import Droplet
from apm_fem.domain.meshes.box import Box
from apm_fem.domain.meshes.mesh import Mesh
from apm_fem.domain.nodes import Nodes
from apm_fem.domain.region import Region

BOX = {"L": 16, "N": 7, "tmax": 0}


def table(width, height, count=32):
    x, y = np.reshape(
        np.meshgrid(np.linspace(0, width, count), np.linspace(0, height, count)), (2, -1)
    )
    columns = [x, y, 1 + 0.2 * np.sin(2 * np.pi * x / width), *np.ones((3, len(x)))]
    np.savetxt("start.txt", np.transpose(columns), header="x y rho_1 rho_2 rho_3 rho_4")
    return "start.txt"


@pytest.mark.parametrize("size", [(32, 32), (48, 16), (16, 32), (8, 16), (1, 1)])
def test_a_grid_of_another_torus_is_refused(size):
    with pytest.raises(InputError, match=r"start.txt: Its (grid reaches|\d+ points)"):
        run(init_file=table(*size), **BOX)


@pytest.mark.parametrize(("height", "warns"), [(16, False), (17, False), (32, True)])
def test_a_grid_far_beyond_a_wall_is_warned_of(height, warns):
    for result in (
        run(init_file=table(16, height), walls="y", **BOX),
        mc(init_file="start.txt", walls="y", L=16, tmax=0),
    ):
        assert ("far beyond the walls" in " ".join(result.summary["warnings"])) == warns


def test_overlapping_triangles_are_refused():
    points = np.array([[0, 0], [2, 0], [2, 2], [0, 2], [1, 0.4], [1, 3], [3, 1]], float)
    region, square = Region.upright(3, 3, "all"), [[0, 1, 2], [0, 2, 3]]
    assert Mesh(points, np.array([*square, [3, 2, 5], [1, 6, 2]]), region).areas.sum() == 6
    for added in [0, 1, 4], [2, 1, 4], [4, 6, 5]:
        with pytest.raises(InputError, match="overlap"):
            Mesh(points, np.array([*square, added]), region)


@pytest.mark.parametrize("start", [{"droplet_radius": 3}, {"init": "droplet"}])
@pytest.mark.parametrize(("solver", "size"), [(run, {"N": 12}), (mc, {})])
def test_a_droplet_must_lie_in_the_open(solver, size, start):
    case = {"L": 24, "tmax": 0} | size | start
    assert solver(obstacle=[4, 4, 2], **case).series["droplet_area"][0] > 15
    with pytest.raises(InputError, match="of it would lie in an obstacle"):
        solver(obstacle=[13, 12, 2], **case)


def test_a_droplet_in_the_hole_of_a_mesh():
    holed = Box("square", 24, 24, obstacle=(12, 12, 2)).mesh()
    nodes = Nodes.on(Mesh(holed.points, holed.triangles, Region.upright(24, 24)), 1)
    Droplet(1, 11, 2).require_open_place(nodes)
    for radius in 2.5, 4, 6:
        with pytest.raises(InputError, match="of it would lie in an obstacle") as refusal:
            Droplet(1, radius, 2).require_open_place(nodes)
        percent = int(str(refusal.value).partition("%")[0].split()[-1])
        assert percent == pytest.approx(
            100 * (24**2 - holed.areas.sum()) / (np.pi * radius**2), abs=2
        )


@pytest.mark.parametrize("size", [1, 32, 1600])
def test_the_refusal_of_a_table_in_other_units_gives_its_extent(size):
    with pytest.raises(InputError, match=rf"reaches from \(0, 0\) to \({size}, {size}\).*units"):
        run(init_file=table(size, size, 33), **BOX)


@pytest.mark.parametrize("size", [(45, 45), (45, 15), (15, 45)])
def test_a_larger_grid_that_folds_onto_the_sites_is_refused(size):
    with pytest.raises(InputError, match="more than the box"):
        mc(init_file=table(*size, count=16), L=16, tmax=0)
