"""The settings of the equations' torus and of its mesh."""

from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

from apm_fem.cases.kinds import COUNT, NUMBER, PATH, POSITIVE, SWITCH, list_of, one_of
from apm_fem.cases.settings import Settings, setting
from apm_fem.errors import require

if TYPE_CHECKING:
    from apm_fem.domain.meshes.box import Box

GLUING = one_of("shifted", "plain")
_SHAPE = one_of("square", "rectangle", "rhombus")
_FILE_OR_BOX = "mesh periods", "shape L Ly gluing N Ny unstructured"


class BoxSettings(Settings, section="domain"):
    shape: str = setting(None, _SHAPE, "the box (rhombus for q = 6, else square)")
    L: float = setting(None, POSITIVE, "side of the box (50)")
    Ly: float = setting(None, POSITIVE, "height of a rectangle")
    gluing: str = setting(None, GLUING, "how a rhombus closes (shifted, as in the paper)")

    def _derive(self) -> None:
        if "mesh" not in self.given:
            usual = "rhombus" if getattr(self, "states", 4) == 6 or self.gluing else "square"
            self._default(shape="rectangle" if self.given.keys() & {"Ly", "Ny"} else usual, L=50.0)


class CellSettings(BoxSettings, section="domain"):
    N: int = setting(None, COUNT, "cells along the side (100)")
    Ny: int = setting(None, COUNT, "cells along the height (as many as keep them square)")
    unstructured: bool = setting(False, SWITCH, "an irregular mesh")

    def _derive(self) -> None:
        self._default(N=None if "mesh" in self.given else 100)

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
        require(not self.periods or len(self.periods) == 4, "periods needs AX AY BX BY.")
