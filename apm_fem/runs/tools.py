"""The small commands around a run: `mesh`, `sample` and `info`."""

import io
import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from apm_fem.cases.equations import MeshSettings
from apm_fem.domain.tables import read_table
from apm_fem.errors import InputError, require
from apm_fem.launch.environment import cache_folder
from apm_fem.launch.memory import require_memory
from apm_fem.launch.mpiexec import mpiexec
from apm_fem.storage import provenance
from apm_fem.storage.claim import require_new_file
from apm_fem.storage.files import write_whole
from apm_fem.storage.layout import field_names
from apm_fem.storage.run import Run


def write_mesh(**settings: Any) -> dict[str, Any]:
    """Write a periodic gmsh file, with the settings of `apm-fem mesh`, and describe it."""
    from apm_fem.domain.meshes.mesh_file import read_mesh

    case = MeshSettings.build(None, settings)
    require_new_file(case.out, case.overwrite)
    box = case.box()
    require_memory(800 * box.vertex_count, f"A mesh with N = {box.N}", "Lower --N.")
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder, "mesh.msh")
        box.write(draft)
        mesh = read_mesh(draft)
        case.out.parent.mkdir(parents=True, exist_ok=True)
        write_whole(case.out, draft.read_bytes())
    return {
        "out": str(case.out),
        "nodes": len(mesh.triangles) // 2,  # Euler's formula on a torus
        "triangles": len(mesh.triangles),
        "periods": mesh.torus.periods.tolist(),
    }


def sample_table(run: Run, at: Path, time: float | None) -> str:
    """CSV text with x, y, rho, rho_1 .. rho_q at the points listed in the table `at`."""
    points = read_table(at, ["x", "y"])
    densities = run.sample(points, time)
    text = io.StringIO()
    print(",".join(["x", "y", *field_names(run.q)]), file=text)
    for row in np.column_stack([points, densities.sum(axis=1), densities]).tolist():
        print(",".join(map(repr, row)), file=text)
    return text.getvalue()


def write_samples(run: Run, at: Path, time: float | None, out: Path) -> int:
    """Write `sample_table` to `out`, which may replace earlier samples but nothing else."""
    require_new_file(out, overwrite=True)
    if out.is_file() and out.stat().st_size:
        with out.open("rb") as file:
            holds_samples = file.readline(20).startswith(b"x,y,rho,rho_1,")
        require(
            holds_samples and not (at.exists() and out.samefile(at)),
            f"{out} holds the points or something other than samples. Choose another --csv.",
        )
    table = sample_table(run, at, time)
    out.parent.mkdir(parents=True, exist_ok=True)
    write_whole(out, table)
    return table.count("\n") - 1


def info() -> dict[str, Any]:
    """What is installed, and how it runs in parallel."""
    report: dict[str, Any] = provenance.versions()
    try:
        from apm_fem.fem import backend

        report |= backend.versions() | {"ranks": backend.MPI.COMM_WORLD.size}
    except (InputError, ImportError) as error:
        report |= {"dolfinx": None, "problem": str(error)}
    threads = os.environ["OMP_NUM_THREADS"]
    return report | {
        "mpiexec": mpiexec(),
        "threads_per_rank": int(threads) if threads.isdigit() else threads,
        "cores": os.cpu_count(),
        "cache": str(cache_folder()),
    }
