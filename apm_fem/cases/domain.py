"""The settings of the region and of its mesh."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from apm_fem.cases.kinds import (
    COUNT,
    NUMBER,
    PATH,
    POSITIVE,
    SWITCH,
    Kind,
    list_of,
    one_of,
    restricted,
)
from apm_fem.cases.settings import Idle, Settings, setting
from apm_fem.errors import require

if TYPE_CHECKING:
    from apm_fem.domain.meshes.box import Box

GLUING = one_of("shifted", "plain")
SHAPE = one_of("square", "rectangle", "rhombus", "disc")
_FILE_OR_BOX = "mesh periods", "shape L Ly gluing N Ny unstructured obstacle grading"
NEEDS_TORUS = dict.fromkeys(["walls", "obstacle", "shape disc"], "it needs a periodic box")
_GRADING = restricted("from 1 to 100", NUMBER.convert, lambda x: 1 <= x <= 100)


def _discs(value: Any) -> tuple[float, ...]:
    """Rows of three, or the same numbers in one run."""
    numbers = list_of(NUMBER).convert(value)
    rows = {len(list_of(NUMBER).convert(row)) for row in value}
    if rows not in ({1}, {3}) or len(numbers) % 3 or min(numbers[2::3]) <= 0:
        raise ValueError
    return numbers


_DISCS = Kind("x, y and a radius above 0 for each obstacle", _discs, "X Y R", True, group=3)


class WallSettings(Settings, section="domain"):
    walls: str = setting(None, one_of("x", "y", "all"), "no-flux sides in place of that period")
    obstacle: tuple[float, ...] = setting(
        None, _DISCS, "a disc that particles cannot enter; may be repeated"
    )

    @property
    def has_walls(self) -> bool:
        """A mesh file may also bring holes of its own."""
        return bool(self.walls or self.obstacle or self.given.get("shape") == "disc")


class BoxSettings(Settings, section="domain"):
    shape: str = setting(None, SHAPE, "the box (rhombus for q = 6, else square)")
    L: float = setting(None, POSITIVE, "side of the box, or diameter of the disc (50)")
    Ly: float = setting(None, POSITIVE, "height of a rectangle")
    gluing: str = setting(None, GLUING, "how a rhombus closes (shifted, as in the paper)")

    def _derive(self) -> None:
        if "mesh" not in self.given:
            usual = "rhombus" if getattr(self, "states", 4) == 6 or self.gluing else "square"
            self._default(shape="rectangle" if self.given.keys() & {"Ly", "Ny"} else usual, L=50.0)


class CellSettings(WallSettings, BoxSettings, section="domain"):
    N: int = setting(None, COUNT, "cells along the side (100)")
    Ny: int = setting(None, COUNT, "cells along the height (as many as keep them square)")
    unstructured: bool = setting(False, SWITCH, "an irregular mesh")
    grading: float = setting(None, _GRADING, "how many times thinner cells are at a wall (3)")

    def _derive(self) -> None:
        if "mesh" not in self.given:
            self._default(N=100, grading=3.0 if self.has_walls else None)

    def _idle(self) -> Idle:
        if not self.has_walls:
            yield "grading", "it needs walls or obstacles"

    def box(self) -> "Box":
        from apm_fem.domain.meshes.box import Box

        return Box(**self.values_for(CellSettings))


class MeshFileSettings(BoxSettings, section="domain"):
    alternatives: ClassVar = [_FILE_OR_BOX]

    mesh: Path = setting(None, PATH, "a gmsh or FreeFem++ file instead of the box")
    periods: tuple[float, ...] = setting(None, list_of(NUMBER), "its AX AY BX BY (the file's)")

    def _check(self) -> None:
        self._require_one_of(_FILE_OR_BOX)
        require(self.mesh or not self.periods, "periods describe a mesh file: add --mesh.")
        require(
            not self.periods or len(self.periods) in (4, 2 * ("walls" in self.given)),
            "periods needs AX AY BX BY, or with --walls also AX AY alone.",
        )
