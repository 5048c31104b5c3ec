"""Users' gmsh files, in formats 2.2 and 4.1."""

import itertools
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from apm_fem.arrays import Floats
from apm_fem.domain.meshes.gmsh_model import Triangulation, loaded
from apm_fem.domain.meshes.mesh import Mesh, signed_areas
from apm_fem.domain.text_files import decode, naming, read_bytes
from apm_fem.domain.torus import Torus
from apm_fem.errors import InputError, require

_HEADER = re.compile(rb"\$MeshFormat\s+(\d)\S*\s+([01])")


def read_mesh(path: Path, periods: ArrayLike | None = None) -> Mesh:
    """The mesh in `path`, glued by `periods` or else by the file's own $Periodic section."""
    with naming(path):
        content = _cleaned(read_bytes(path))
        header = _HEADER.match(content)
        # gmsh would run anything else as a script.
        if header is None:
            raise InputError("This is not a gmsh mesh: it does not start with $MeshFormat.")
        require(b"$EndElements" in content, "The file is cut short: $EndElements is missing.")
        legacy_links = b""
        if header[1] == b"2":
            # gmsh drops these links when the file has no line elements, so they are read here.
            content, _, legacy_links = content.partition(b"$Periodic")
        with loaded(content, ".msh") as gmsh:
            found = Triangulation(gmsh)
            links = _legacy_links(legacy_links) if legacy_links else _links(gmsh)
        if periods is None:
            ends = found.points[found.indices(links).clip(max=len(found.points) - 1).reshape(-1, 2)]
            area = np.abs(signed_areas(found.points, found.triangles)).sum()
            periods = _spanning_pair(ends[:, 0] - ends[:, 1], area)
        return Mesh(found.points, found.triangles, Torus(periods))


def _cleaned(content: bytes) -> bytes:
    header = _HEADER.match(content)
    if header and header[2] == b"1":
        return content
    lines = (line.strip() for line in decode(content).splitlines())
    text = "".join(line + "\n" for line in lines if line)
    return re.sub(r"\A\$Comments\n.*?\$EndComments\n", "", text, flags=re.DOTALL).encode()


def _links(gmsh: Any) -> list[tuple[int, int]]:
    """Node numbers of each image and its original."""
    curves = (gmsh.model.mesh.getPeriodicNodes(*curve) for curve in gmsh.model.getEntities(1))
    return [link for _, images, originals, _ in curves for link in zip(images, originals)]


def _legacy_links(section: bytes) -> list[tuple[int, int]]:
    lines = re.findall(rb"^(\d+)[ \t]+(\d+)\r?$", section.partition(b"$EndPeriodic")[0], re.M)
    return [(int(image), int(original)) for image, original in lines]


def _spanning_pair(translations: Floats, area: float) -> Floats:
    """The two shortest translations that span the mesh's area, the one nearer to x first."""
    _, first = np.unique(np.round(translations / area**0.5, 3), axis=0, return_index=True)
    distinct = sorted(translations[first], key=lambda vector: round(vector @ vector / area, 6))
    for candidates in itertools.combinations(distinct[:16], 2):
        if abs(abs(np.linalg.det(candidates)) / area - 1) < 1e-3:
            pair = np.array(sorted(candidates, key=lambda v: abs(v[1]) / np.linalg.norm(v)))
            pair[np.abs(pair) < 1e-10 * area**0.5] = 0
            return pair * np.sign(pair.diagonal())[:, None]
    raise InputError(
        "The file does not give two periods that span the mesh. "
        "Add --periods AX AY BX BY, or use gmsh's Periodic Curve on all sides and format 4.1."
    )
