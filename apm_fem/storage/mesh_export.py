"""This module writes the mesh of a built-in region as a gmsh file."""

import tempfile
from pathlib import Path

from apm_fem.cases.commands import MeshSettings
from apm_fem.cases.settings import Values
from apm_fem.domain.meshes.mesh_file import read_mesh
from apm_fem.domain.nodes import Nodes
from apm_fem.launch.environment import require_memory
from apm_fem.storage.claim import require_new_file
from apm_fem.storage.files import write_whole


def export_mesh(case: MeshSettings) -> Values:
    """Write the file, and return a description of the mesh in it."""
    require_new_file(case.out, case.overwrite)
    box = case.box()
    require_memory(800 * box.vertex_count, f"A mesh with N = {box.N}", "Lower --N.")
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder, "mesh.msh")
        box.write(draft)
        mesh = read_mesh(draft, walls="all" if case.has_walls else None)
        case.out.parent.mkdir(parents=True, exist_ok=True)
        write_whole(case.out, draft.read_bytes())
    return {
        "out": str(case.out),
        "nodes": Nodes.on(mesh).count,
        "triangles": len(mesh.triangles),
        "periods": mesh.region.periods.tolist(),
    }
