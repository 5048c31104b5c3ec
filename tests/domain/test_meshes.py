import re
from contextlib import contextmanager
from pathlib import Path

import gmsh
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, cli, run

import apm_fem
from apm_fem import InputError
from apm_fem.domain.meshes.box import Box
from apm_fem.domain.meshes.mesh_file import read_mesh
from apm_fem.domain.nodes import Nodes
from apm_fem.domain.region import Region

BOXES = [
    Box("square", 12, 6),
    Box("rectangle", 12, 8, Ly=4.5),
    Box("rhombus", 12, 6),
    Box("rhombus", 12, 7, gluing="plain"),
    Box("square", 12, 6, unstructured=True),
    Box("rhombus", 12, 8, unstructured=True),
    Box("rhombus", 12, 7, gluing="plain", unstructured=True),
]
SQUARE = """
Point(1) = {0, 0, 0, 2}; Point(2) = {18, 0, 0, 2}; Point(3) = {18, 16, 0, 2}; Point(4) = {0, 16, 0, 2};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1}; Transfinite Curve{1:4} = 9;
"""


@contextmanager
def meshed(script):
    """A user's own gmsh session."""
    Path("script.geo").write_text(script + "\n")
    gmsh.initialize([], False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.merge("script.geo")
        gmsh.model.mesh.generate(2)
        yield
    finally:
        gmsh.finalize()


def write_gmsh(script, version=4.1):
    with meshed(f"{script} Mesh.MshFileVersion = {version};"):
        gmsh.write("m.msh")
    return Path("m.msh")


def write_freefem(mesh, points=None, digits=12):
    points = mesh.points if points is None else points
    rows = [(len(points), len(mesh.triangles), len(mesh.border))]
    rows += [(f"{x:.{digits}g}", f"{y:.{digits}g}", 0) for x, y in points]
    rows += [(*corners, 7) for corners in [*mesh.triangles + 1, *mesh.edges()[mesh.border] + 1]]
    Path("Th.msh").write_text("".join(" ".join(map(str, row)) + "\n" for row in rows))
    return Path("Th.msh")


def turn(angle):
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def write_legacy(path, points, triangles, tags=None, digits=17, groups=(1,), kind=2):
    tags = np.arange(1, len(points) + 1) if tags is None else tags
    nodes = [f"{tag} {x:.{digits}g} {y:.{digits}g} 0" for tag, (x, y) in zip(tags, points)]
    cells = [f"{kind} 2 {g} 1 " + " ".join(map(str, tags[t])) for g in groups for t in triangles]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(nodes), *nodes, "$EndNodes"]
    lines += [
        "$Elements",
        len(cells),
        *(f"{n + 1} {c}" for n, c in enumerate(cells)),
        "$EndElements",
    ]
    path.write_text("".join(f"{line}\n" for line in lines))
    return path


@pytest.mark.parametrize("box", BOXES, ids=str)
@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_glued_nodes_have_the_count_of_a_torus(box, degree):
    mesh = box.mesh()
    assert Nodes.on(mesh, degree).count == len(mesh.triangles) // 2 * degree**2
    assert (np.ptp(mesh.areas) < 1e-9) != box.unstructured


def test_structured_rhombus_is_equilateral():
    mesh = Box("rhombus", 12, 6).mesh()
    assert np.linalg.norm(np.diff(mesh.points[mesh.edges()], axis=1), axis=2) == pytest.approx(2)


@pytest.mark.parametrize("box", BOXES, ids=str)
@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)])
@pytest.mark.parametrize("groups", [0, 2])
def test_periods_come_from_the_file(box, version, binary, groups, tmp_path):
    path = tmp_path / "mesh.msh"
    with meshed(box.script().decode()):
        for _ in range(groups):
            gmsh.model.addPhysicalGroup(2, [1])
        if groups and version == 2.2:  # gmsh saves the links only with the curves
            gmsh.model.addPhysicalGroup(1, [tag for _, tag in gmsh.model.getEntities(1)])
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.option.setNumber("Mesh.Binary", binary)
        gmsh.write(str(path))
    mesh = read_mesh(path)
    assert mesh.region.has_periods_of(box.region)
    assert len(mesh.triangles) == len(box.mesh().triangles)


@pytest.mark.parametrize("scale", [1e-7, 1, 1e7])
def test_untidy_mesh_is_the_same_mesh(scale, tmp_path):
    clean, rng = BOXES[5].mesh(), np.random.default_rng(3)
    points = scale * (np.vstack([clean.points, [[99, 99]]]) + np.array([-3.3, 17.1]))
    triangles = np.where(
        rng.random((len(clean.triangles), 1)) < 0.5, clean.triangles, clean.triangles[:, ::-1]
    )
    tags = 1000 + 7 * rng.permutation(len(points))
    path = write_legacy(tmp_path / "a b é.msh", points, triangles, tags, digits=6, groups=(1, 2))
    mesh = read_mesh(path, scale * clean.region.periods)
    assert mesh.areas / scale**2 == pytest.approx(clean.areas, rel=1e-3)
    assert Nodes.on(mesh).count == Nodes.on(clean).count


def test_unmatched_side_is_refused_with_its_place(tmp_path):
    mesh = BOXES[0].mesh()
    points = mesh.points.copy()
    points[np.linalg.norm(points - [0, 4], axis=1).argmin(), 1] = 4.25
    with pytest.raises(InputError, match=r"not periodic.*\((0, 4.25|12, 4)\)"):
        read_mesh(write_legacy(tmp_path / "m.msh", points, mesh.triangles), mesh.region.periods)


@pytest.mark.parametrize(
    ("periods", "cause"),
    [(None, "--periods"), ([6, 0, 0, 12], "not periodic|area"), ([12, 0, 24, 0], "parallel")],
)
def test_wrong_periods_are_refused(periods, cause, tmp_path):
    mesh = BOXES[0].mesh()
    with pytest.raises(InputError, match=cause):
        read_mesh(write_legacy(tmp_path / "m.msh", mesh.points, mesh.triangles), periods)


def test_quadrangles_are_refused_with_their_place(tmp_path):
    square = np.array([[3.0, 5], [4, 5], [4, 6], [3, 6]])
    with pytest.raises(InputError, match=r"Quadr.*\(3, 5\)"):
        read_mesh(write_legacy(tmp_path / "m.msh", square, [[0, 1, 2, 3]], kind=3), [1, 0, 0, 1])


def test_reading_a_mesh_runs_no_script(tmp_path):
    script = f'Printf("ran") > "{tmp_path}/evidence";\n'
    (tmp_path / "script.msh").write_text(script)
    with pytest.raises(InputError, match="not a gmsh mesh"):
        read_mesh(tmp_path / "script.msh")
    BOXES[0].write(tmp_path / "m.msh")
    (tmp_path / "m.msh.opt").write_text(script)
    read_mesh(tmp_path / "m.msh")
    assert not (tmp_path / "evidence").exists()


def test_written_mesh_gives_the_run_of_its_box(capfd):
    box = {"shape": "rhombus", "L": 12, "N": 10, "unstructured": True}
    assert cli(capfd, "mesh", out="m.msh", **box)[0] == 0
    direct, from_file = run(tmax=2, **box), run(tmax=2, mesh="m.msh")
    assert from_file.sample(direct.points) == pytest.approx(direct.densities(), abs=1e-7)
    with pytest.raises(InputError, match="exists"):
        apm_fem.write_mesh(out="m.msh")


@pytest.mark.parametrize("name", ["square_unstructured.msh", "rhombus_unstructured.msh"])
def test_example_meshes_run(name):
    assert run(mesh=ROOT / "meshes" / name, tmax=1).summary["rho_mean"] == pytest.approx(1.33)


@given(
    box=st.sampled_from(BOXES),
    version=st.sampled_from([2.2, 4.1]),
    scale=st.sampled_from([1e-3, 0.9, 1, 2, 1e3]),
    angle=st.sampled_from([0, np.pi / 4, np.pi / 2]) | st.floats(0, 7),
    mirror=st.sampled_from([1, -1]),
    shift=st.floats(-1e3, 1e3),
)
def test_periods_follow_the_nodes_and_not_the_files_transforms(
    box, version, scale, angle, mirror, shift
):
    matrix = np.diag([mirror, 1]) @ turn(angle)
    with meshed(f"{box.script().decode()} Mesh.ScalingFactor = {scale};"):
        tags, coordinates, _ = gmsh.model.mesh.getNodes()
        for tag, point in zip(tags, coordinates.reshape(-1, 3)):
            gmsh.model.mesh.setNode(tag, [*(point[:2] @ matrix + shift), 0], [])
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.write("m.msh")
    assert read_mesh(Path("m.msh")).region.has_periods_of(
        Region(scale * box.region.periods @ matrix)
    )


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize(("across", "up"), [(4, 3), (-4, 3), (4, -3)])
def test_mirrored_links_give_no_torus(across, up, version):
    path = write_gmsh(
        SQUARE + f"Periodic Curve{{2}}={{{across}}}; Periodic Curve{{1}}={{{up}}};", version
    )
    with pytest.raises(InputError, match=r"mirrored.*ties \(.*--periods"):
        read_mesh(path)
    assert Nodes.on(read_mesh(path, [18, 0, 0, 16])).weights.sum() == pytest.approx(18 * 16)


def test_links_along_one_period_are_not_completed_by_a_guess():
    with pytest.raises(InputError, match="does not give two periods"):
        read_mesh(write_gmsh(SQUARE + "Periodic Curve{2}={-4};"))


@pytest.mark.parametrize(
    ("periods", "cause"),
    [
        ([18, 0, 4.5, 16], "contradict"),
        ([18, 8, 0, 16], "contradict"),
        ([16, 0, 0, 18], "not periodic"),
        ([36, 0, 0, 8], "not periodic"),
        ([9, 0, 0, 32], "not periodic"),
        ([18, 16, -9, 8], "not periodic|contradict"),
    ],
)
def test_wrong_periods_of_the_right_area_are_refused(periods, cause):
    path = write_gmsh(SQUARE + "Periodic Curve{2}={-4}; Periodic Curve{1}={-3};")
    with pytest.raises(InputError, match=cause):
        read_mesh(path, periods)
    assert read_mesh(path, [0, 16, -18, 0]).region.has_periods_of(read_mesh(path).region)


def test_a_rhombus_may_be_glued_the_other_way():
    shifted, plain = Box("rhombus", 12, 6), Box("rhombus", 12, 6, gluing="plain")
    for written, wanted in [(shifted, plain), (plain, shifted)]:
        written.write(Path("m.msh"))
        assert read_mesh(Path("m.msh"), wanted.region.periods).region.has_periods_of(wanted.region)


@pytest.mark.parametrize("centre", [(6, 6), (0, 6), (0, 0)])
def test_a_hole_is_an_obstacle_even_across_the_sides(centre):
    mesh = Box("square", 12, 12).mesh()
    middles = mesh.points[mesh.triangles].mean(axis=1)
    kept = mesh.triangles[mesh.region.distances(middles - centre) > 2.6]
    holed = read_mesh(write_legacy(Path("m.msh"), mesh.points, kept), mesh.region.periods)
    walls = holed.points[holed.edges()[holed.walls]].reshape(-1, 2)
    assert len(walls) > 16 and np.abs(mesh.region.distances(walls - centre) - 2.6).max() < 1
    assert holed.region.periodic.all() and not holed.region.is_filled


def test_a_hole_does_not_hide_the_files_periods():
    hole = """Point(5) = {8, 8, 0, 1}; Point(6) = {12, 8, 0, 1}; Point(7) = {8, 10, 0, 1};
    Line(5) = {5, 6}; Line(6) = {6, 7}; Line(7) = {7, 5}; Curve Loop(2) = {5:7};
    Plane Surface(1) = {1, 2}; Periodic Curve{2}={-4}; Periodic Curve{1}={-3};"""
    mesh = read_mesh(write_gmsh(SQUARE.replace("Plane Surface(1) = {1};", "") + hole))
    assert len(mesh.region.periods) == 2
    assert mesh.region.area - mesh.areas.sum() == pytest.approx(4)


@pytest.mark.parametrize("box", BOXES, ids=str)
@pytest.mark.parametrize(("angle", "digits"), [(0, 12), (0.4, 12), (0, 6)])
def test_freefem_meshes_need_periods_unless_they_are_rectangles(box, angle, digits):
    mesh, periods = box.mesh(), box.region.periods @ turn(angle)
    path = write_freefem(mesh, mesh.points @ turn(angle) - 6, digits)
    assert read_mesh(path, periods).areas == pytest.approx(mesh.areas, rel=1e-3)
    if box.shape != "rhombus":
        assert read_mesh(path).region.periods == pytest.approx(periods, abs=1e-9)
        return
    with pytest.raises(InputError, match="two ways") as refusal:
        read_mesh(path)
    plain, shifted = re.findall(r"--periods ((?:\S+ ){4})", str(refusal.value))
    offered = np.array((plain if box.gluing else shifted).split(), float)
    assert offered == pytest.approx(periods.ravel(), abs=1e-4)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda text: text[: len(text) // 2], "cut short"),
        (lambda text: text.replace("\n12 12 0", "\n12 1x 0"), "damaged.*1x"),
        (lambda text: text.replace("\n12 12 0", "\n12 nan 0"), "not finite"),
        (lambda text: text.replace("\n12 12 0", "\n13 13 0"), "no rectangle"),
        (lambda text: text.replace("\n1 ", "\n0 "), "from 1 to 49"),
    ],
)
def test_damaged_freefem_meshes_are_refused(spoil, cause):
    path = write_freefem(BOXES[0].mesh(), digits=8)
    path.write_text(spoil(path.read_text()))
    with pytest.raises(InputError, match=cause):
        read_mesh(path)


@pytest.mark.parametrize("version", [3, 4.0])
def test_gmshs_passing_formats_are_read_too(version):
    box = BOXES[5]
    assert read_mesh(write_gmsh(box.script().decode(), version)).region.has_periods_of(box.region)


@pytest.mark.parametrize("walls", [None, "y", "all"])
@pytest.mark.parametrize(
    "added",
    [
        "Plane Surface(2) = {1};",
        """Point(5) = {8, 8, 0}; Point(6) = {8.2, 8, 0}; Point(7) = {8, 8.2, 0}; Line(5) = {5, 6};
        Line(6) = {6, 7}; Line(7) = {7, 5}; Curve Loop(2) = {5:7}; Plane Surface(2) = {2};""",
    ],
    ids=["twice", "hole not cut out"],
)
def test_a_second_surface_is_named_as_the_cause(added, walls):
    path = write_gmsh(SQUARE + added + "Periodic Curve{2}={-4}; Periodic Curve{1}={-3};")
    with pytest.raises(InputError, match="overlap near"):
        read_mesh(path, walls=walls)


def test_a_spiral_may_not_overlap_itself_even_at_its_corners():
    def spiral(turns):
        angles, k = np.linspace(0, 2 * np.pi * turns, 30), np.arange(29)
        edges = np.ravel([(radius + angles / 4) * np.exp(1j * angles) for radius in (3, 5)])
        triangles = np.r_[np.c_[k, k + 30, k + 31], np.c_[k, k + 31, k + 1]]
        return write_legacy(Path("m.msh"), np.c_[edges.real, edges.imag], triangles)

    assert len(read_mesh(spiral(0.995), walls="all").walls) == 60
    with pytest.raises(InputError, match="overlap near"):
        read_mesh(spiral(1.005), walls="all")
