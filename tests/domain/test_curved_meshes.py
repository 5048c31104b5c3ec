"""Meshes of 6-node triangles keep their curvature."""

from pathlib import Path

import gmsh
import numpy as np
import pytest
from scipy.special import j0, jn_zeros

import apm_fem
from apm_fem import InputError
from apm_fem.domain.meshes.mesh_file import read_mesh
from apm_fem.domain.nodes import Nodes
from apm_fem.storage.reader import RunReader

GLUED = """
Periodic Curve{2} = {-4} Translate{12, 0, 0}; Periodic Curve{3} = {-1} Translate{0, 10, 0};
"""
OPEN_AREA = 120 - 4 * np.pi


def ring(radius, per_quarter, first=5, centre=(6, 5)):
    """A circle as four arcs, which make the curve loop `first`."""
    x, y = centre
    spots = [(x + radius, y), (x, y + radius), (x - radius, y), (x, y - radius), centre]
    script = "".join(f"Point({first + k}) = {{{a}, {b}, 0}};" for k, (a, b) in enumerate(spots))
    for k in range(4):
        script += f"Circle({first + k}) = {{{first + k}, {first + 4}, {first + (k + 1) % 4}}};"
    arcs = f"{{{first}:{first + 3}}}"
    return f"{script} Curve Loop({first}) = {arcs}; Transfinite Curve{arcs} = {per_quarter + 1};"


def cylinder(per_quarter=3, radius=2, surfaces="Plane Surface(1) = {1, 5};"):
    return f"""
    Point(1) = {{0, 0, 0}}; Point(2) = {{12, 0, 0}}; Point(3) = {{12, 10, 0}}; Point(4) = {{0, 10, 0}};
    Line(1) = {{1, 2}}; Line(2) = {{2, 3}}; Line(3) = {{3, 4}}; Line(4) = {{4, 1}};
    Curve Loop(1) = {{1:4}}; Transfinite Curve{{1:4}} = 7; {ring(radius, per_quarter)} {surfaces}
    """


def write(script, order=2, change=None):
    Path("script.geo").write_text(f"{script} Mesh.ElementOrder = {order};\n")
    gmsh.initialize([], False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.merge("script.geo")
        gmsh.model.mesh.generate(2)
        if change:
            for tag, point in zip(
                gmsh.model.mesh.getNodes()[0], gmsh.model.mesh.getNodes()[1].reshape(-1, 3)
            ):
                gmsh.model.mesh.setNode(tag, change(point), [])
        gmsh.write("m.msh")
    finally:
        gmsh.finalize()
    return Path("m.msh")


def area_with_parabolas(edges):
    """Archimedes: a parabolic segment has two thirds of the area of its chord times its height."""
    half = np.pi / edges
    return 120 - 4 * edges * np.sin(half) * (np.cos(half) + 4 / 3 * (1 - np.cos(half)))


@pytest.mark.parametrize(
    ("extra", "walls"),
    [
        ("", "all"),
        ("ReverseMesh Surface{1}; Mesh.MshFileVersion = 2.2;", "y"),
        (GLUED + "Mesh.Binary = 1;", None),
    ],
)
def test_the_area_around_a_cylinder_converges_at_order_four(extra, walls):
    errors = []
    for count in (3, 6):
        mesh = read_mesh(write(cylinder(count) + extra), walls=walls)
        for degree, refinement in [(2, 1), (3, 2)]:
            area = Nodes.on(mesh, degree, refinement).weights.sum()
            assert area == pytest.approx(area_with_parabolas(4 * count), abs=1e-8)
        errors.append(area - OPEN_AREA)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.05)


def test_linear_elements_approach_the_curve_when_subdivided():
    mesh = read_mesh(write(cylinder()), walls="all")
    errors = [Nodes.on(mesh, 1, k).weights.sum() - area_with_parabolas(12) for k in (1, 2, 4)]
    assert errors[0] == pytest.approx(108 - area_with_parabolas(12))
    assert np.divide(errors[:-1], errors[1:]) == pytest.approx(4)


@pytest.mark.parametrize(
    ("script", "walls"),
    [
        (cylinder(surfaces="Plane Surface(1) = {1};"), "all"),
        (cylinder(surfaces="Plane Surface(1) = {1, 5}; Plane Surface(2) = {5};") + GLUED, None),
    ],
)
def test_without_a_curved_wall_the_mid_side_nodes_change_nothing(script, walls):
    first, second = (Nodes.on(read_mesh(write(script, k), walls=walls), 2) for k in (1, 2))
    assert second.region.is_filled
    assert np.array_equal(first.points[first.cells], second.points[second.cells])


def wavy(point):
    """Curve every edge, the periodic ones too. The map keeps areas and periods."""
    x, y, z = point
    y += 0.8 * np.sin(np.pi * x / 6)
    return [x + 0.8 * np.sin(np.pi * y / 5), y, z]


def test_curved_periodic_sides_are_glued_and_every_point_finds_its_cell():
    mesh = read_mesh(write(cylinder(6) + GLUED, change=wavy))
    nodes = Nodes.on(mesh, 2, 2)
    # A torus with a hole has the Euler characteristic -1, and this hole has 48 edges.
    assert nodes.count == 2 * len(nodes.cells) + 48 - 1
    assert nodes.weights.sum() == pytest.approx(OPEN_AREA, abs=2e-3)
    barycentric = np.random.default_rng(1).dirichlet([0.5] * 3, 20)
    points = mesh.map_points(barycentric).reshape(-1, 2)
    cells, found = Nodes.on(mesh, 2).locate(np.add(points, [12, -10]))
    assert np.array_equal(cells, np.arange(len(points)) // 20)
    assert found == pytest.approx(np.tile(barycentric, (len(mesh.triangles), 1)), abs=1e-8)


def test_the_curved_wall_decides_which_points_are_inside():
    annulus = ring(2, 3) + ring(5, 4, first=15) + "Plane Surface(1) = {15, 5};"
    nodes = Nodes.on(read_mesh(write(annulus), walls="all"), 2)
    circle = np.column_stack([np.cos(np.arange(200)), np.sin(np.arange(200))])
    for radius, is_inside in [(0, False), (1.99, False), (2.01, True), (4.99, True), (5.01, False)]:
        points = [6, 5] + radius * circle
        expected = points if is_inside else np.nan * points
        found = nodes.interpolation(points) @ nodes.positions
        assert found == pytest.approx(expected, abs=1e-9, nan_ok=True)


def test_a_straight_mesh_far_from_the_origin_is_not_taken_for_curved():
    mesh = read_mesh(write(cylinder(), 1, lambda point: np.add(point, [1e7, 0, 0])), walls="all")
    assert Nodes.on(mesh, 3).geometry.shape[1] == 3


@pytest.mark.parametrize(
    ("script", "order", "message"),
    [
        (cylinder(), 3, "Triangle 10.*-order 2"),
        (cylinder() + "Recombine Surface{1};", 2, "Quadrilateral.*Remove Recombine"),
        (cylinder(1, radius=4.5), 2, "inside out.*shorter edges"),
    ],
)
def test_unusable_cells_are_refused_with_the_cure(script, order, message):
    with pytest.raises(InputError, match=message):
        read_mesh(write(script, order), walls="all")


def test_periodic_sides_must_be_curved_alike():
    def dent(point):
        return np.add(point, [0, 0.1, 0]) if np.allclose(point, [1, 0, 0], atol=1e-6) else point

    with pytest.raises(InputError, match="curve it differently"):
        read_mesh(write(cylinder() + GLUED, change=dent))


@pytest.mark.parametrize("walls", [None, "all", "x"])
def test_a_sector_is_refused_for_its_rotation(walls):
    sector = """
    Point(1) = {0, 0, 0}; Point(2) = {4, 0, 0}; Point(3) = {8, 0, 0}; Point(4) = {0, 8, 0};
    Point(5) = {0, 4, 0}; Line(1) = {2, 3}; Circle(2) = {3, 1, 4}; Line(3) = {5, 4};
    Circle(4) = {2, 1, 5}; Curve Loop(1) = {1, 2, -3, -4}; Plane Surface(1) = {1};
    Periodic Curve{3} = {1} Rotate{{0, 0, 1}, {0, 0, 0}, Pi / 2};
    """
    with pytest.raises(InputError, match=r"rotated.*sector") as refusal:
        read_mesh(write(sector), walls=walls)
    assert "--walls" not in str(refusal.value)


@pytest.mark.validation
def test_a_run_on_two_ranks_keeps_the_curvature_and_its_mass():
    write(cylinder() + GLUED)
    case = {"mesh": "m.msh", "degree": 2, "subdivide": 1, "tmax": 1, "init": "liquid"}
    one, two = (apm_fem.run(**case, ranks=k, out=f"on{k}", quiet=True) for k in (1, 2))
    assert two.densities() == pytest.approx(one.densities(), abs=1e-6)
    weights = RunReader(two.folder).nodes.weights
    assert weights.sum() == pytest.approx(area_with_parabolas(12), abs=1e-8)
    assert weights @ two.densities().sum(axis=1) == pytest.approx(
        weights @ two.densities(0).sum(axis=1), rel=1e-9
    )


@pytest.mark.validation
@pytest.mark.parametrize(("mesh_order", "expected"), [(1, 2), (2, 4)])
def test_a_bessel_mode_decays_at_its_rate_in_a_disc(mesh_order, expected):
    wavenumber = jn_zeros(1, 1)[0] / 5

    def mode(x, y):
        return j0(wavenumber * np.hypot(x - 6, y - 5))

    def error(per_quarter):
        path = write(ring(5, per_quarter) + "Plane Surface(1) = {5};", mesh_order)
        case = {"degree": 2, "epsilon": 0, "scheme": "accurate", "dt": 0.02, "tmax": 1}
        result = apm_fem.run(
            mesh=path, walls="all", init=lambda x, y: [1 + 0.3 * mode(x, y)] * 4, quiet=True, **case
        )
        nodes = RunReader(result.folder).nodes
        totals = np.column_stack([result.densities(t).sum(axis=1) for t in (0, 1)])
        first, last = nodes.weights * mode(*result.points.T) @ (totals - nodes.mean(totals))
        return np.log(first / last) / wavenumber**2 - 1

    assert np.log2(error(6) / error(12)) == pytest.approx(expected, abs=0.2)


@pytest.mark.validation
def test_ranks_agree_on_a_droplet_in_the_hole_of_a_mesh():
    case = {"mesh": write(cylinder(radius=1) + GLUED), "degree": 2, "tmax": 0, "ranks": 2}
    assert apm_fem.run(**case, droplet_radius=4.9, quiet=True).series["droplet_area"][0] > 60
    with pytest.raises(InputError, match="25% of it"):
        apm_fem.run(**case, droplet_radius=2, quiet=True)
