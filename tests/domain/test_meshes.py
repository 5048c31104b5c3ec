import gmsh
import numpy as np
import pytest
from support import ROOT, cli, run

import apm_fem
from apm_fem import InputError
from apm_fem.domain.meshes.box import Box
from apm_fem.domain.meshes.mesh_file import read_mesh
from apm_fem.domain.nodes import Nodes

BOXES = [
    Box("square", 12, 6),
    Box("rectangle", 12, 8, Ly=4.5),
    Box("rhombus", 12, 6),
    Box("rhombus", 12, 7, gluing="plain"),
    Box("square", 12, 6, unstructured=True),
    Box("rhombus", 12, 8, unstructured=True),
    Box("rhombus", 12, 7, gluing="plain", unstructured=True),
]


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
    with box._meshed():
        for _ in range(groups):
            gmsh.model.addPhysicalGroup(2, [1])
        if groups and version == 2.2:  # gmsh saves the links only with the curves
            gmsh.model.addPhysicalGroup(1, [tag for _, tag in gmsh.model.getEntities(1)])
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.option.setNumber("Mesh.Binary", binary)
        gmsh.write(str(path))
    mesh = read_mesh(path)
    assert mesh.torus.same_as(box.torus)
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
    mesh = read_mesh(path, scale * clean.torus.periods)
    assert mesh.areas / scale**2 == pytest.approx(clean.areas, rel=1e-3)
    assert Nodes.on(mesh).count == Nodes.on(clean).count


def test_unmatched_side_is_refused_with_its_place(tmp_path):
    mesh = BOXES[0].mesh()
    points = mesh.points.copy()
    points[np.linalg.norm(points - [0, 4], axis=1).argmin(), 1] = 4.25
    with pytest.raises(InputError, match=r"not periodic.*\((0, 4.25|12, 4)\)"):
        read_mesh(write_legacy(tmp_path / "m.msh", points, mesh.triangles), mesh.torus.periods)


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
