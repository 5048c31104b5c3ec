import resource
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import gmsh
import numpy as np
import pytest
from support import finish, spawn

from apm_fem import InputError
from apm_fem.domain.meshes.box import Box
from apm_fem.domain.meshes.mesh_file import read_mesh

BOX = Box("rhombus", 12, 6, unstructured=True)
OPTIONS = {
    "Mesh.MeshSizeMax": 0.3,
    "Mesh.MeshSizeFactor": 0.5,
    "Mesh.Algorithm": 8,
    "Mesh.ElementOrder": 2,
    "Mesh.RecombineAll": 1,
    "Mesh.ScalingFactor": 3,
    "Mesh.MshFileVersion": 2.2,
    "Mesh.Binary": 1,
    "General.NumThreads": 2,
    "General.AbortOnError": 0,
    "General.Terminal": 1,
}
# What a C library sees of its process, before and after a mesh is made in it.
PROCESS_STATE = """
import ctypes, faulthandler, locale, os, resource, signal, subprocess, sys
from apm_fem.domain.meshes.box import Box

def state():
    actions = {number: ctypes.create_string_buffer(512) for number in range(1, 32)}
    for number, action in actions.items():
        ctypes.CDLL(None).sigaction(number, None, action)
    return (
        {number: action.raw[:8] for number, action in actions.items()},
        locale.setlocale(locale.LC_ALL),
        resource.getrlimit(resource.RLIMIT_STACK),
        sorted(subprocess.check_output("env").splitlines()),
        os.getcwd(),
        os.listdir(),
    )

faulthandler.enable()
for number in (signal.SIGHUP, signal.SIGTERM, signal.SIGUSR1):
    signal.signal(number, print)
before = state()
Box("square", 4, 4).mesh()
assert "gmsh" in sys.modules, "an idle gmsh needs no child process"
sys.exit(str([part for part, (a, b) in enumerate(zip(before, state())) if a != b]))
"""


def session():
    return (
        {name: gmsh.option.getNumber(name) for name in OPTIONS},
        {name: list(gmsh.parser.getNumber(name)) for name in gmsh.parser.getNames()},
        [gmsh.onelab.get(name) for name in gmsh.onelab.getNames()],
        gmsh.model.list(),
        gmsh.model.getCurrent(),
        gmsh.model.getEntities(),
        list(gmsh.view.getTags()),
    )


@pytest.mark.skipif(not hasattr(gmsh, "parser"), reason="gmsh 4.8 does not show its variables")
def test_the_callers_gmsh_and_ours_do_not_meet(capfd):
    clean, sizes_asked = BOX.mesh(), []
    BOX.write(Path("clean.msh"))
    Path("broken.msh").write_text(Path("clean.msh").read_text().replace("$Nodes\n", "$Nodes\nx "))
    gmsh.initialize([], False)
    try:
        for name in ("apm_fem", "mine"):
            gmsh.model.add(name)
        gmsh.model.geo.addPoint(1, 2, 3)
        gmsh.model.geo.synchronize()
        gmsh.model.mesh.setSizeCallback(lambda *place: sizes_asked.append(place) or 0.1)
        gmsh.view.add("view")
        for name in ("L", "N", "h", "structured"):
            gmsh.parser.setNumber(name, [3])
            gmsh.onelab.setNumber(name, [5])
        for name, value in OPTIONS.items():
            gmsh.option.setNumber(name, value)
        before, _ = session(), capfd.readouterr()
        assert np.array_equal(BOX.mesh().points, clean.points)
        BOX.write(Path("guest.msh"))
        assert read_mesh(Path("guest.msh")).points == pytest.approx(clean.points)
        with pytest.raises(InputError, match="gmsh cannot read it"):
            read_mesh(Path("broken.msh"))
        assert session() == before
        assert (*capfd.readouterr(), sizes_asked) == ("", "", [])
    finally:
        gmsh.finalize()
    assert Path("guest.msh").read_bytes() == Path("clean.msh").read_bytes()
    assert np.array_equal(BOX.mesh().points, clean.points)


def test_threads_get_their_own_meshes():
    boxes = [Box("square", 12, N, unstructured=True) for N in (5, 9, 14)]
    with ThreadPoolExecutor(2) as pool:
        others = pool.map(Box.mesh, boxes[1:])
        meshes = [boxes[0].mesh(), *others]
    for box, mesh in zip(boxes, meshes):
        assert np.array_equal(mesh.points, box.mesh().points)


def test_meshing_leaves_the_process_as_it_was():
    process = spawn(sys.executable, "-c", PROCESS_STATE, env={"PETSC_OPTIONS": "-log_view"})
    assert finish(process)[1:] == ("", "[]\n")


def test_a_mesh_is_made_where_the_stack_limit_cannot_be_set(monkeypatch):
    def as_on_macos(*_):
        raise ValueError("current limit exceeds maximum limit")

    monkeypatch.setattr(resource, "setrlimit", as_on_macos)
    assert Box("square", 4, 4).mesh().areas.sum() == pytest.approx(16)
