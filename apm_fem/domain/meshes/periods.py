"""The periods of a user's mesh. They come from its nodes, never from a transform in the file."""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from apm_fem.arrays import Floats
from apm_fem.domain.meshes.gmsh_access import Triangulation
from apm_fem.domain.meshes.mesh import match_tolerance, signed_areas
from apm_fem.domain.region import Region, point_text
from apm_fem.errors import InputError, require

_FLAG = "--periods AX AY BX BY"


class _Outline(NamedTuple):
    """A parallelogram, by its two sides."""

    sides: Floats
    is_rectangle: bool


def linked_torus(mesh: Triangulation) -> Region:
    """The torus on which every pair of nodes that the file links is one point."""
    found = _linked_torus(mesh)
    if found is not None:
        return found
    tolerance, translations = match_tolerance(mesh.points, mesh.triangles), _translations(mesh)
    require(
        len(translations) and np.linalg.matrix_rank(translations, tolerance) == 2,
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
        f"or let both curves run the same way. Or add {_FLAG}."
    )


def outlined_torus(mesh: Triangulation) -> Region:
    """Of a rectangle, whose opposite sides can be taken as glued. Other shapes leave a choice."""
    outline = _outline(mesh)
    unknown = "A FreeFem++ mesh does not record its periods"
    if outline is None:
        raise InputError(f"{unknown}, and this one is no rectangle. Add {_FLAG}, or --walls all.")
    if outline.is_rectangle:
        return Region(outline.sides)
    base, side = outline.sides
    height = side - (side @ base) / (base @ base) * base
    straight, upright = (
        " ".join(f"{value + 0.0:.10g}" for value in np.round([*base, *second], 12))
        for second in (side, height)
    )
    raise InputError(
        f"{unknown}, and a rhombus or parallelogram can be glued in two ways. Add --periods "
        f"{straight} to glue opposite sides, or --periods {upright} for the paper's shifted gluing."
    )


def walled_region(mesh: Triangulation, walls: str, periods: ArrayLike | None) -> Region:
    """With `walls` "all", every period that is given or linked stays. "x" or "y" leaves one."""
    points = mesh.points[np.unique(mesh.triangles)]
    tolerance = match_tolerance(mesh.points, mesh.triangles)
    linked = _linked_periods(mesh, tolerance)
    kept = linked if periods is None else np.reshape(np.array(periods, float), (-1, 2))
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
    places = points @ axes.T
    lengths = np.where(periodic, np.linalg.norm(kept), np.ptp(places, axis=0))
    return Region(lengths[:, None] * axes, periodic.tolist(), places.min(axis=0) @ axes)


def _linked_periods(mesh: Triangulation, tolerance: float) -> Floats:
    translations = _translations(mesh)
    lengths = np.linalg.norm(translations, axis=1)
    if not (lengths > tolerance).any():
        return np.zeros((0, 2))
    first = translations[lengths.argmax()]
    if (
        np.minimum(*(np.abs(translations - way * first).max(axis=1) for way in (1, -1))).max()
        < tolerance
    ):
        return first[None]
    return linked_torus(mesh).sides


def require_no_contradiction(given: Region, mesh: Triangulation) -> None:
    """On even sides any shear by whole cells fits the nodes, so only the links can expose it.

    A parallelogram may still be glued anew, side to side or with perpendicular periods.
    """
    linked, tolerance = _linked_torus(mesh), match_tolerance(mesh.points, mesh.triangles)
    if linked is None or _are_periods(given, linked.sides, tolerance):
        return
    outline, (first, second) = _outline(mesh), given.reduced.sides
    is_upright = abs(first @ second) < tolerance * given.girth
    require(
        outline and (is_upright or _are_periods(given, outline.sides, tolerance)),
        f"The periods {given} contradict the file, whose linked nodes have the periods {linked}. "
        "Drop --periods. If that gluing is meant, remove the file's $Periodic section.",
    )


def _translations(mesh: Triangulation) -> Floats:
    return mesh.points[mesh.links[:, 0]] - mesh.points[mesh.links[:, 1]]


def _linked_torus(mesh: Triangulation) -> Region | None:
    """Spanned by the two shortest links of which all others are sums."""
    translations, tolerance = _translations(mesh), match_tolerance(mesh.points, mesh.triangles)
    area = np.abs(signed_areas(mesh.points, mesh.triangles)).sum()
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
    """The one nearer to x first and pointing right, the other pointing up."""
    pair = np.array(sorted(pair, key=lambda vector: abs(vector[1]) / np.linalg.norm(vector)))
    pair[np.abs(pair) < 1e-10 * abs(np.linalg.det(pair)) ** 0.5] = 0
    return pair * np.sign(pair.diagonal())[:, None] + 0.0


def _outline(mesh: Triangulation) -> _Outline | None:
    """None, unless the mesh has four corners that make a parallelogram."""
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
    return _Outline(_in_order(sides), abs(sides[0] @ sides[1]) < tolerance * lengths.max())
