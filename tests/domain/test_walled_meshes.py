"""Meshes with walls and holes: the built-in ones, users' own, and what must be refused."""

from pathlib import Path

import numpy as np
import pytest
from support import ROOT

from apm_fem import InputError, write_mesh
from apm_fem.domain.meshes.box import Box
from apm_fem.domain.meshes.gmsh_io import triangulation
from apm_fem.domain.meshes.mesh import Mesh
from apm_fem.domain.meshes.mesh_file import read_mesh
from apm_fem.domain.nodes import Nodes
from apm_fem.domain.region import Region
from apm_fem.domain.user_values import read_initial_state

LENS = 2 * (4 * np.arccos(1 / 2) - 3**0.5)  # shared by two discs of radius 2, two apart


def box(shape="square", **settings):
    return Box(shape, 12, 8, **{"grading": 2} | settings)


def user_file(script):
    triangulation(script.encode() + b"\n", ".geo", save_as=Path("m.msh"))
    return Path("m.msh")


def quadrilateral(links="", counts=(9, 7, 9, 7), top="Line(3) = {4, 3};"):
    sides = "".join(f"Transfinite Curve{{{k}}} = {n};" for k, n in enumerate(counts, 1))
    return user_file(
        "Point(1) = {2, 1, 0}; Point(2) = {18, 1, 0}; Point(3) = {18, 13, 0}; Point(4) = {2, 13, 0};"
        f"Point(5) = {{10, 9, 0}}; Line(1) = {{1, 2}}; Line(2) = {{2, 3}}; {top} Line(4) = {{1, 4}};"
        f"Curve Loop(1) = {{1, 2, -3, -4}}; Plane Surface(1) = {{1}}; {sides} {links}"
    )


ALONG_X = "Periodic Curve{2} = {4} Translate{16, 0, 0};"
ALONG_Y = "Periodic Curve{3} = {1} Translate{0, 12, 0};"


@pytest.mark.parametrize(
    ("settings", "periods", "area"),
    [
        ({"walls": "y"}, [[12, 0]], 144),
        ({"walls": "x", "unstructured": True}, [[0, 12]], 144),
        ({"walls": "all"}, [], 144),
        ({"shape": "rhombus", "walls": "y"}, [[12, 0]], 72 * 3**0.5),
        ({"shape": "disc", "obstacle": (6, 7, 2)}, [], 32 * np.pi),
        ({"obstacle": (5, 6, 2, 7, 6, 2)}, [[12, 0], [0, 12]], 144 - 8 * np.pi + LENS),
        ({"obstacle": (-11.5, 0.7, 2)}, [[12, 0], [0, 12]], 144 - 4 * np.pi),
        ({"obstacle": (1, 12, 2), "walls": "y"}, [[12, 0]], 144 - 2 * np.pi),
    ],
)
def test_built_in_regions_have_their_periods_and_their_exact_area(settings, periods, area):
    mesh = box(**settings).mesh()
    assert mesh.region.periods.tolist() == periods
    assert Nodes.on(mesh, 4).weights.sum() == pytest.approx(area, rel=1e-6)


@pytest.mark.parametrize("settings", [{"walls": "y"}, {"obstacle": (20, 20, 5)}, {"shape": "disc"}])
@pytest.mark.parametrize("grading", [1, 4])
def test_cells_are_graded_toward_walls(settings, grading):
    made = Box(**{"shape": "square", "L": 40, "N": 40, "grading": grading} | settings)
    mesh = made.mesh()
    lengths = np.linalg.norm(np.diff(mesh.points[mesh.edges()[mesh.walls]], axis=1)[:, 0], axis=1)
    heights = 2 * mesh.areas[mesh.walls // 3] / lengths
    assert 0.7 < heights.mean() * grading < 1.2
    assert 0.4 < np.quantile(mesh.areas, 0.95) < 0.6
    assert 0.8 < made.vertex_count / len(mesh.points) < 1.25


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"obstacle": (4, 6, 2, 8, 6, 2)}, "just touches"),
        ({"obstacle": (2, 6, 2)}, "just touches"),
        ({"obstacle": (6, 2, 2), "shape": "disc"}, "just touches"),
        ({"obstacle": (6, 2.01, 2), "walls": "y", "grading": 1}, "too narrow"),
        ({"obstacle": (6, 15, 2), "walls": "y"}, "outside the walls"),
        ({"obstacle": (0.5, 0.5, 1), "shape": "disc"}, "outside the walls"),
        ({"obstacle": (6, 3, 3.5, 6, 9, 3.5), "walls": "all"}, "into 2 pieces"),
        ({"obstacle": (6, 6, 20)}, "leave no room"),
        ({"walls": "x", "shape": "disc"}, "one wall all round"),
        ({"walls": "x", "shape": "rhombus", "gluing": "plain"}, "upright sides"),
    ],
)
def test_impossible_regions_are_refused(settings, reason):
    with pytest.raises(InputError, match=reason):
        box(**settings).mesh()


@pytest.mark.parametrize(
    ("links", "walls", "periods", "expected"),
    [
        (ALONG_X, "all", None, [[16, 0]]),
        (ALONG_X, "y", None, [[16, 0]]),
        (ALONG_X + ALONG_Y, "x", None, [[0, 12]]),
        (ALONG_X + ALONG_Y, "all", None, [[16, 0], [0, 12]]),
        ("", "y", None, [[16, 0]]),
        ("", "all", [0, -12], [[0, 12]]),
        ("", "all", None, []),
    ],
)
def test_periods_of_a_file_with_walls(links, walls, periods, expected):
    mesh = read_mesh(quadrilateral(links), periods, walls)
    assert mesh.region.periods.tolist() == expected
    assert mesh.region.is_filled
    assert len(mesh.walls) == 16 * ([0, 12] not in expected) + 12 * ([16, 0] not in expected)


@pytest.mark.parametrize(
    ("file", "walls", "periods", "reason"),
    [
        ({"links": ALONG_X}, None, None, "add --walls all"),
        ({"links": ALONG_X}, "x", None, "leaves a period along y"),
        ({"counts": (9, 7, 9, 6)}, "y", None, "not periodic under"),
        ({"counts": (9, 7, 9, 6)}, "all", [16, 0], "not periodic under"),
        ({"counts": (9, 7, 8, 7)}, "all", [16, 0, 0, 12], "not periodic under"),
        ({}, "all", [16.5, 0], "would become a pair of walls"),
        ({}, "all", [15.5, 0], "not periodic under"),
        ({}, None, [16, 0, 0, 14], "If these are walls"),
    ],
)
def test_a_periodic_side_never_becomes_a_wall(file, walls, periods, reason):
    with pytest.raises(InputError, match=reason):
        read_mesh(quadrilateral(**file), periods, walls)


def test_a_wavy_channel_is_known_only_by_its_mesh():
    path = quadrilateral(ALONG_X, top="Spline(3) = {4, 5, 3};")
    nodes = Nodes.on(read_mesh(path, walls="all"), 2)
    values = (
        nodes.interpolation(np.array([[10, 8.0], [10, 10], [26, 8], [10, 0]])) @ nodes.positions
    )
    assert not nodes.region.is_filled
    assert np.isnan(values[:, 1]).tolist() == [False, True, False, True]
    assert values[[0, 2], 1] == pytest.approx(8)


def test_a_missing_triangle_and_a_crack_are_not_taken_for_walls():
    mesh = box().mesh()
    inner = np.linalg.norm(mesh.points[mesh.triangles].mean(axis=1) - 6, axis=1).argmin()
    with pytest.raises(InputError, match="hole of one triangle"):
        Mesh(mesh.points, np.delete(mesh.triangles, inner, 0), mesh.region)
    square = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0.5, 0.5]])
    with pytest.raises(InputError, match="has a crack"):
        Mesh(square, np.array([[0, 1, 2], [0, 4, 3], [4, 2, 3]]), Region.upright(1, 1, "all"))


@pytest.mark.parametrize("settings", [{"walls": "x"}, {"walls": "y", "obstacle": [0, 5, 2]}])
def test_a_written_mesh_is_read_as_the_same(settings):
    written = write_mesh(L=12, N=8, grading=2, **settings)
    mesh, own = read_mesh(Path(written["out"]), walls="all"), box(**settings).mesh()
    assert np.array(written["periods"]) == pytest.approx(own.region.periods)
    assert (written["nodes"], len(mesh.walls)) == (Nodes.on(own).count, len(own.walls))


@pytest.mark.parametrize(("name", "periods"), [("channel", 1), ("obstacles", 2)])
def test_geometry_files_work_as_they_are(name, periods):
    script = "Lx = 40; Ly = 40; Nx = 8; Ny = 8; h = 5;\n"
    mesh = read_mesh(user_file(script + (ROOT / "meshes" / f"{name}.geo").read_text()), walls="all")
    assert len(mesh.region.periods) == periods
    assert len(mesh.walls)


def test_points_are_found_in_curved_cells_and_not_in_the_obstacle():
    nodes = Nodes.on(box(obstacle=(5, 6, 2), walls="all").mesh(), 3)
    angles = np.linspace(0, 2 * np.pi, 50)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    for radius in (2, 2.003, 2.3):
        points = [5, 6] + radius * circle
        assert nodes.interpolation(points) @ nodes.positions == pytest.approx(points, abs=1e-12)
    assert np.isnan(nodes.interpolation([5, 6] + 1.999 * circle) @ nodes.positions).all()


@pytest.mark.parametrize("y", [np.linspace(0, 12, 49), np.arange(48)[::-1] / 4 + 1 / 8])
def test_a_table_on_a_grid_need_not_be_periodic_across_walls(y):
    def field(x, y):
        return np.column_stack([2 + np.cos(np.pi * x / 6) + y / 3, np.exp(y / 12)])

    def read(y):
        points = np.stack(np.meshgrid(np.arange(24) / 2, y), -1).reshape(-1, 2)
        table = np.hstack([points, field(*points.T)])
        np.savetxt("t.csv", table, delimiter=",", header="x,y,rho_1,rho_2", comments="")
        return read_initial_state(Path("t.csv"), 2, nodes)

    nodes = Nodes.on(box(walls="y").mesh(), 2)
    assert read(y) == pytest.approx(field(*nodes.positions.T), abs=5e-4)
    with pytest.raises(InputError, match="neither the mesh's nodes"):
        read(y[3:])
