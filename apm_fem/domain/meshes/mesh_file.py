"""Users' mesh files: gmsh's formats 2 to 4.1, and that of FreeFem++'s savemesh."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from apm_fem.domain.file_kinds import FREEFEM_MESH, GMSH_MESH, MESH, marked_kind, reading
from apm_fem.domain.meshes.gmsh_access import Triangulation
from apm_fem.domain.meshes.gmsh_file import is_binary, read_gmsh
from apm_fem.domain.meshes.mesh import Mesh
from apm_fem.domain.meshes.periods import (
    linked_torus,
    outlined_torus,
    require_no_contradiction,
    walled_region,
)
from apm_fem.domain.region import Region
from apm_fem.domain.text_files import decode
from apm_fem.errors import InputError, require


def read_mesh(path: Path, periods: ArrayLike | None = None, walls: str | None = None) -> Mesh:
    """The mesh in `path`, glued by `periods`, or else as its links or its outline demand.

    Without `walls`, all of its border but for holes must be periodic.
    """
    with reading(path, MESH) as content:
        content = _cleaned(content)
        kind = marked_kind(content)
        # gmsh would run anything else as a script.
        require(
            kind in (GMSH_MESH, FREEFEM_MESH),
            "This is not a gmsh mesh, which starts with $MeshFormat, nor one of FreeFem++, which "
            "starts with its counts of vertices, triangles and edges.",
        )
        found = read_gmsh(content) if kind == GMSH_MESH else _freefem(content.decode())
        if walls:
            region = walled_region(found, walls, periods)
        elif periods is not None:
            region = Region(periods)
        else:
            region = linked_torus(found) if kind == GMSH_MESH else outlined_torus(found)
        mesh = Mesh(found.points, found.triangles, region, any_walls=bool(walls))
        if periods is not None and region.periodic.all():
            require_no_contradiction(region, found)
        return mesh


def _cleaned(content: bytes) -> bytes:
    if is_binary(content):
        return content
    lines = (line.strip() for line in decode(content).replace("\xa0", " ").splitlines())
    text = "".join(line + "\n" for line in lines if line)
    return re.sub(r"\A\$Comments\n.*?\$EndComments\n", "", text, flags=re.DOTALL).encode()


def _freefem(text: str) -> Triangulation:
    """Three counts; then x, y and a label for each vertex, three corners and a region for each
    triangle, and two ends and a label for each border edge."""
    words = text.split()
    vertices, triangles, edges = map(int, words[:3])
    expected = 3 + 3 * vertices + 4 * triangles + 3 * edges
    require(
        len(words) == expected,
        f"This FreeFem++ mesh is cut short or damaged: {vertices} vertices, {triangles} triangles "
        f"and {edges} edges make {expected} numbers, but it has {len(words)}.",
    )
    middle = 3 + 3 * vertices
    try:
        points = np.array(words[3:middle], float).reshape(-1, 3)[:, :2]
        corners = np.array(words[middle : middle + 4 * triangles], int).reshape(-1, 4)[:, :3]
    except (ValueError, OverflowError) as error:
        raise InputError(f"This FreeFem++ mesh is damaged: {error}.") from None
    require(
        corners.min() >= 1 and corners.max() <= vertices,
        f"The triangles of a FreeFem++ mesh number its vertices from 1 to {vertices}, but these "
        f"go from {corners.min()} to {corners.max()}.",
    )
    return Triangulation(points, corners - 1, np.zeros((0, 2), int))
