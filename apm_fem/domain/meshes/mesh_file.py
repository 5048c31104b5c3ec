"""Reading a user's mesh, in gmsh's formats 2 to 4.1 or FreeFem++'s, and finding its periods.

The periods come from the nodes' coordinates, and never from a transform stored in the file.
"""

import itertools
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from apm_fem.arrays import Floats
from apm_fem.domain.lagrange import signed_areas
from apm_fem.domain.meshes.gmsh_io import Triangulation, is_binary, read_gmsh
from apm_fem.domain.meshes.mesh import Mesh, match_tolerance
from apm_fem.domain.meshes.overlap import require_no_overlap
from apm_fem.domain.region import Region, point_text
from apm_fem.domain.user_files import (
    FREEFEM_MESH,
    GMSH_MESH,
    MESH,
    decode,
    reading,
    recognised_format,
)
from apm_fem.errors import InputError, require

_FLAG = "--periods AX AY BX BY"


def read_mesh(path: Path, periods: ArrayLike | None = None, walls: str | None = None) -> Mesh:
    """Read the mesh in `path`, and glue it by `periods`, or else by the file's links or its shape.

    Without `walls`, the whole border must be periodic, except for holes.
    """
    with reading(path, MESH) as content:
        content = _cleaned(content)
        file_format = recognised_format(content)
        # gmsh would run anything else as a script.
        require(
            file_format in (GMSH_MESH, FREEFEM_MESH),
            "This is not a gmsh mesh, which starts with $MeshFormat, nor one of FreeFem++, which "
            "starts with its counts of vertices, triangles and edges.",
        )
        found = read_gmsh(content) if file_format == GMSH_MESH else _read_freefem(content.decode())
        try:
            mesh = _glued(found, periods, walls, has_links=file_format == GMSH_MESH)
        except InputError:
            # An overlap also spoils the search for periods, whose error would hide the cause.
            require_no_overlap(found.points, found.triangles)
            raise
        if not mesh.region.is_filled:  # Otherwise its area has ruled out an overlap.
            require_no_overlap(found.points, found.triangles)
        return mesh


def _glued(
    found: Triangulation, periods: ArrayLike | None, walls: str | None, has_links: bool
) -> Mesh:
    if walls:
        region = _walled_region(found, walls, periods)
    elif periods is not None:
        region = Region(periods)
    else:
        region = _required_torus_of_links(found) if has_links else _torus_of_rectangle(found)
    mesh = Mesh(found.points, found.triangles, region, bool(walls), found.bulges)
    if periods is not None and region.periodic.all():
        _require_no_contradiction(region, found)
    return mesh


def _cleaned(content: bytes) -> bytes:
    if is_binary(content):
        return content
    lines = (line.strip() for line in decode(content).replace("\xa0", " ").splitlines())
    text = "".join(line + "\n" for line in lines if line)
    return re.sub(r"\A\$Comments\n.*?\$EndComments\n", "", text, flags=re.DOTALL).encode()


def _read_freefem(text: str) -> Triangulation:
    """Parse the output of FreeFem++'s savemesh.

    Three counts come first. Then each vertex has x, y and a label, each triangle has three corners
    and a region, and each border edge has two ends and a label.
    """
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


class _Parallelogram(NamedTuple):
    sides: Floats
    is_rectangle: bool


def _required_torus_of_links(mesh: Triangulation) -> Region:
    """Return the torus of the file's periodic links, or explain why they give none."""
    found = _torus_of_links(mesh)
    if found is not None:
        return found
    tolerance, translations = match_tolerance(mesh.points, mesh.triangles), _translations(mesh)
    require(
        _at_most_one_period(translations, tolerance) is None,
        f"The file does not give two periods that span the mesh. Add {_FLAG}, "
        "or use gmsh's Periodic Curve on all sides and format 4.1. If the other sides are walls, "
        "add --walls all.",
    )
    # A true period is shared by many links, so the rarest translation is at fault.
    _, first, counts = np.unique(
        np.round(translations / tolerance), axis=0, return_index=True, return_counts=True
    )
    start, end = mesh.points[mesh.links[first[counts.argmin()]]]
    raise InputError(
        f"Its periodic links are mirrored or rotated, and no torus fits them: one ties "
        f"{point_text(start)} to {point_text(end)}. Give each Periodic Curve a Translate{{...}}, "
        f"or let both curves run the same way. Or add {_FLAG}. Sides can be glued only by a "
        "translation, so mesh the whole of a ring or disc rather than a sector. If the sides are "
        "meant as walls, remove their Periodic Curve."
    )


def _torus_of_rectangle(mesh: Triangulation) -> Region:
    """Glue the opposite sides of a rectangle. Other shapes leave a choice, so they are refused."""
    shape = _parallelogram(mesh)
    unknown = "A FreeFem++ mesh does not record its periods"
    if shape is None:
        raise InputError(f"{unknown}, and this one is no rectangle. Add {_FLAG}, or --walls all.")
    if shape.is_rectangle:
        return Region(shape.sides)
    base, side = shape.sides
    height = side - (side @ base) / (base @ base) * base
    straight, upright = (
        " ".join(f"{value + 0.0:.10g}" for value in np.round([*base, *second], 12))
        for second in (side, height)
    )
    raise InputError(
        f"{unknown}, and a rhombus or parallelogram can be glued in two ways. Add --periods "
        f"{straight} to glue opposite sides, or --periods {upright} for the paper's shifted gluing."
    )


def _walled_region(mesh: Triangulation, walls: str, periods: ArrayLike | None) -> Region:
    """Return the region of a mesh with walls.

    If `walls` is "all", every period that is given or linked stays. "x" or "y" leaves one period.
    """
    points = mesh.points[np.unique(mesh.triangles)]
    tolerance = match_tolerance(mesh.points, mesh.triangles)
    if periods is None:
        kept = _linked_periods(mesh, tolerance)
    else:
        kept = np.reshape(np.array(periods, float), (-1, 2))
    if walls != "all":
        across = "xy".index(walls)
        along = kept[np.abs(kept[:, across]) < tolerance]
        require(
            len(along) or not len(kept),
            f"--walls {walls} leaves a period along {'yx'[across]}, but the mesh has "
            f"{' and '.join(map(point_text, kept))}. Use --walls all.",
        )
        kept = along[:1] if len(along) else np.diag(np.ptp(points, axis=0))[[1 - across]]
    if len(kept) == 2:
        return Region(kept)
    axes, periodic = np.eye(2), np.zeros(2, bool)
    if len(kept):
        require(np.linalg.norm(kept) > tolerance, "The period is zero. Leave --periods out.")
        axes = _in_order(np.array([kept[0], [-kept[0, 1], kept[0, 0]]])) / np.linalg.norm(kept)
        periodic = np.abs(axes @ kept[0]) > tolerance
    if mesh.bulges is not None:  # A curved wall may reach beyond the vertices.
        corners = mesh.points[mesh.triangles]
        middles = (corners[:, [1, 2, 0]] + corners[:, [2, 0, 1]]) / 2 + mesh.bulges
        points = np.vstack([points, middles[mesh.bulges.any(axis=2)]])
    coordinates = points @ axes.T
    lengths = np.where(periodic, np.linalg.norm(kept), np.ptp(coordinates, axis=0))
    return Region(lengths[:, None] * axes, periodic.tolist(), coordinates.min(axis=0) @ axes)


def _linked_periods(mesh: Triangulation, tolerance: float) -> Floats:
    found = _at_most_one_period(_translations(mesh), tolerance)
    return _required_torus_of_links(mesh).sides if found is None else found


def _at_most_one_period(translations: Floats, tolerance: float) -> Floats | None:
    """Return no row if nothing is linked, one if all links have one period, and otherwise None."""
    lengths = np.linalg.norm(translations, axis=1)
    if not (lengths > tolerance).any():
        return np.zeros((0, 2))
    first = translations[lengths.argmax()]
    gaps = np.minimum(*(np.abs(translations - way * first).max(axis=1) for way in (1, -1)))
    return first[None] if gaps.max() < tolerance else None


def _require_no_contradiction(given: Region, mesh: Triangulation) -> None:
    """Refuse periods that contradict the file's periodic links.

    If the sides are evenly spaced, any shear by whole cells fits the nodes, so only the links can
    expose a wrong period. A parallelogram may still be glued anew, side to side or with
    perpendicular periods.
    """
    linked, tolerance = _torus_of_links(mesh), match_tolerance(mesh.points, mesh.triangles)
    if linked is None or _are_periods(given, linked.sides, tolerance):
        return
    shape, (first, second) = _parallelogram(mesh), given.reduced.sides
    is_upright = abs(first @ second) < tolerance * given.girth
    require(
        shape and (is_upright or _are_periods(given, shape.sides, tolerance)),
        f"The periods {given} contradict the file, whose linked nodes have the periods {linked}. "
        "Drop --periods. If that gluing is meant, remove the file's $Periodic section.",
    )


def _translations(mesh: Triangulation) -> Floats:
    return mesh.points[mesh.links[:, 0]] - mesh.points[mesh.links[:, 1]]


def _torus_of_links(mesh: Triangulation) -> Region | None:
    """Return the torus spanned by the two shortest links of which all others are sums, if any."""
    translations, tolerance = _translations(mesh), match_tolerance(mesh.points, mesh.triangles)
    area = np.abs(signed_areas(mesh.points.take(mesh.triangles, axis=0))).sum()
    _, first = np.unique(np.round(translations / area**0.5, 3), axis=0, return_index=True)
    distinct = sorted(translations[first], key=lambda vector: round(vector @ vector / area, 6))
    for pair in itertools.combinations(distinct[:16], 2):
        # Holes make the mesh smaller than its torus. Nothing makes it larger.
        if abs(np.linalg.det(pair)) > (1 - 1e-3) * area:
            region = Region(_in_order(np.array(pair)))
            if _are_periods(region, translations, tolerance):
                return region
    return None


def _are_periods(region: Region, translations: Floats, tolerance: float) -> bool:
    return bool(np.linalg.norm(region.shortest(translations), axis=1).max() <= tolerance)


def _in_order(pair: Floats) -> Floats:
    """Put the vector nearer to the x axis first, pointing right, and let the other point up."""
    pair = np.array(sorted(pair, key=lambda vector: abs(vector[1]) / np.linalg.norm(vector)))
    pair[np.abs(pair) < 1e-10 * abs(np.linalg.det(pair)) ** 0.5] = 0
    return pair * np.sign(pair.diagonal())[:, None] + 0.0


def _parallelogram(mesh: Triangulation) -> _Parallelogram | None:
    """Return the mesh's two sides if its four corners make a parallelogram, and otherwise None."""
    points = mesh.points[np.unique(mesh.triangles)]
    tolerance = match_tolerance(mesh.points, mesh.triangles)
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    start = points[np.linalg.norm(points - middle, axis=1).argmax()]
    offsets = points - start
    diagonal = offsets[np.linalg.norm(offsets, axis=1).argmax()]
    aside = offsets @ [-diagonal[1], diagonal[0]]
    sides = offsets[[aside.argmin(), aside.argmax()]]
    lengths = np.linalg.norm(sides, axis=1)
    if lengths.min() < tolerance or np.linalg.norm(sides.sum(axis=0) - diagonal) > tolerance:
        return None
    beyond = (np.abs(offsets @ np.linalg.inv(sides) - 0.5) - 0.5) * lengths
    if beyond.max() > tolerance:
        return None
    return _Parallelogram(_in_order(sides), abs(sides[0] @ sides[1]) < tolerance * lengths.max())
