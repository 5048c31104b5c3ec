"""The built-in periodic boxes, meshed by gmsh from the .geo files beside this one."""

import math
from dataclasses import dataclass
from pathlib import Path

from apm_fem.domain.meshes.gmsh_access import triangulation
from apm_fem.domain.meshes.mesh import Mesh
from apm_fem.domain.region import Region
from apm_fem.errors import require


@dataclass(frozen=True)
class Box:
    """A square, rectangle or 60-degree rhombus with a corner at the origin."""

    shape: str
    L: float
    N: int
    Ly: float | None = None
    Ny: int | None = None
    gluing: str | None = None
    unstructured: bool = False

    def __post_init__(self) -> None:
        require(
            self.shape == "rectangle" or (self.Ly is None and self.Ny is None),
            f"Ly and Ny describe a rectangle, but the shape is {self.shape}. Drop one or the other.",
        )
        require(
            self.shape == "rhombus" or self.gluing is None,
            f"gluing describes a rhombus, but the shape is {self.shape}. Use --shape rhombus.",
        )
        require(
            min(self.N, self._rows) >= 3,
            f"The box has {self.N} by {self._rows} cells, but a periodic mesh needs 3 or more a side.",
        )
        require(
            not (self._shifted and self.N % 2),
            f"N = {self.N} is odd, but the paper's rhombus is glued with a shift of half a side. "
            "Use an even N, or --gluing plain.",
        )

    @property
    def region(self) -> Region:
        if self.shape != "rhombus":
            return Region([[self.L, 0], [0, self._height]])
        return Region([[self.L, 0], [0 if self._shifted else self.L / 2, self._height]])

    @property
    def vertex_count(self) -> float:
        """Exact if structured, and otherwise an estimate."""
        return self.N * self._rows * (1.3 if self.unstructured else 1.0)

    def mesh(self) -> Mesh:
        found = triangulation(self.script(), ".geo")
        return Mesh(found.points, found.triangles, self.region)

    def write(self, path: Path) -> None:
        """Save the mesh in gmsh's format 4.1, with its periods."""
        triangulation(self.script(), ".geo", save_as=path)

    @property
    def _shifted(self) -> bool:
        return self.shape == "rhombus" and self.gluing != "plain"

    @property
    def _height(self) -> float:
        return self.L * math.sqrt(3) / 2 if self.shape == "rhombus" else self.Ly or self.L

    @property
    def _rows(self) -> int:
        if self.Ny is not None:
            return self.Ny
        return round(self.N * self.Ly / self.L) if self.Ly else self.N

    def script(self) -> bytes:
        """The .geo file, below the numbers of this box."""
        if self.shape == "rhombus":
            name, numbers = "rhombus.geo", {"L": self.L, "N": self.N, "shifted": self._shifted}
        else:
            name = "rectangle.geo"
            numbers = {"Lx": self.L, "Ly": self._height, "Nx": self.N, "Ny": self._rows}
        numbers["structured"] = not self.unstructured
        script = "".join(f"{key} = {float(value)!r};\n" for key, value in numbers.items())
        return script.encode() + Path(__file__).with_name(name).read_bytes()
