"""`apm-fem mesh`."""

import tempfile
from pathlib import Path
from typing import Any, TypedDict

from apm_fem.cases.domain import CellSettings
from apm_fem.cases.kinds import PATH, whole_between
from apm_fem.cases.output import OutputSettings
from apm_fem.cases.request import read_case
from apm_fem.cases.settings import setting
from apm_fem.errors import require
from apm_fem.launch.memory import require_memory


class MeshSettings(CellSettings, OutputSettings):
    out: Path = setting(Path("mesh.msh"), PATH, "the file to write")
    subdivide: int = setting(0, whole_between(0, 10), "only 0: it is a run that subdivides a file")

    def _check(self) -> None:
        require(
            not self.subdivide,
            "A mesh file is not subdivided. Write the coarse one, and subdivide it in each run.",
        )


class WrittenMesh(TypedDict):
    out: str
    nodes: int
    triangles: int
    periods: list[list[float]]


def write_mesh(**settings: Any) -> WrittenMesh:
    """Write a gmsh file, with the settings of `apm-fem mesh`, and describe it."""
    from apm_fem.domain.meshes.mesh_file import read_mesh
    from apm_fem.domain.nodes import Nodes
    from apm_fem.storage.claim import require_new_file
    from apm_fem.storage.files import write_whole

    case = read_case(MeshSettings, None, settings)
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
