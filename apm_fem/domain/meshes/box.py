"""The built-in regions, which gmsh meshes from the scripts in geometries/."""

import itertools
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.domain.meshes.gmsh_io import triangulation
from apm_fem.domain.meshes.mesh import Mesh
from apm_fem.domain.region import Region, point_text
from apm_fem.errors import require

_GRADED_DEPTH = 5.0  # Cells grow over this distance, a few wall layers of the paper's model.
_TOUCHING = 1e-3  # Walls touch if their gap is below this fraction of an obstacle's radius.


@dataclass(frozen=True)
class Box:
    """A `Box` is a built-in region together with the resolution of its mesh.

    It is a square, a rectangle or a 60-degree rhombus with a corner at the origin, or the disc
    inside a square. With walls or obstacles, the paper's rhombus becomes the rectangle that has its
    periods.
    """

    shape: str
    L: float
    N: int
    Ly: float | None = None
    Ny: int | None = None
    gluing: str | None = None
    unstructured: bool = False
    walls: str | None = None
    obstacle: tuple[float, ...] | None = None
    grading: float | None = None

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
            f"The box has {self.N} by {self._rows} cells, but a mesh needs 3 or more a side.",
        )
        require(
            self.has_walls or not (self._shifted and self.N % 2),
            f"N = {self.N} is odd, but the paper's rhombus is glued with a shift of half a side. "
            "Use an even N, or --gluing plain.",
        )
        require(
            not (self.has_walls and self.gluing == "plain"),
            "Walls and obstacles need a box with upright sides. Drop --gluing plain, or give a --mesh.",
        )
        self._refuse_touching_walls()
        self._require_room()

    @property
    def has_walls(self) -> bool:
        return bool(self.walls or self.obstacle or self.shape == "disc")

    @property
    def region(self) -> Region:
        if self.shape != "rhombus" or self.has_walls:
            is_disc = self.shape == "disc"
            return Region.upright(self.L, self._height, self.walls, self.obstacle, is_disc)
        return Region([[self.L, 0], [0 if self._shifted else self.L / 2, self._height]])

    @property
    def vertex_count(self) -> float:
        """This number is exact for a structured torus, and otherwise an estimate."""
        if not self.has_walls:
            return self.N * self._rows * (1.3 if self.unstructured else 1.0)
        region, grading = self.region, self.grading or 1
        outer = (
            np.pi * self.L if self.shape == "disc" else 2 * region.lengths[::-1] @ ~region.periodic
        )
        graded_area = self._depth * (outer + 2 * np.pi * region.obstacles[:, 2].sum())
        if self._is_structured:
            return self.N * self._rows * (1 + graded_area * math.log(grading) / 2 / region.area)
        open_area = region.area * region.contains(region.even_points()).mean()
        return 1.2 * (open_area + graded_area * (grading - 1)) / self._cell**2

    @property
    def grid(self) -> tuple[tuple[int, int], Floats]:
        """These are a structured torus's cell counts along its bottom and left sides, and those
        sides.
        """
        slant = self.L / 2 * (self.shape == "rhombus")
        return (self.N, self._rows), np.array([[self.L, 0], [slant, self._height]], float)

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

    @property
    def _is_structured(self) -> bool:
        return not (self.unstructured or self.obstacle or self.shape == "disc")

    @property
    def _cell(self) -> float:
        return min(self.L / self.N, max(self._height, self.L * bool(self._shifted)) / self._rows)

    @property
    def _depth(self) -> float:
        """This is the width of the graded zone. It does not depend on N, so finer meshes are alike."""
        return min(_GRADED_DEPTH, self.L / 4, self._height / 4)

    def _refuse_touching_walls(self) -> None:
        region = self.region
        for x, y, radius in region.obstacles:
            others = [circle for circle in region.circles if tuple(circle) != (x, y, radius)]
            gaps = [
                math.hypot(x - a, y - b) - abs(radius + sign * r)
                for (a, b, r), sign in itertools.product(others, (1, -1))
            ]
            if self.shape != "disc":
                gaps += [abs(side) - radius for side in (x, y, self.L - x, self._height - y)]
            require(
                min(map(abs, gaps)) > _TOUCHING * radius,
                f"The obstacle at {point_text(np.array([x, y]))} just touches a side or another "
                "obstacle, which leaves a cusp that no mesh can fill. Let them overlap, or part them.",
            )

    def _require_room(self) -> None:
        region = self.region
        require(
            not self.obstacle or region.contains(region.even_points()).any(),
            "The obstacles leave no room for particles. Make them smaller, or the box larger.",
        )

    def script(self) -> bytes:
        """Return the .geo script, preceded by the definitions of this box's parameters."""
        name, lists = "rectangle.geo", ""
        numbers = {"Lx": self.L, "Ly": self._height, "Nx": self.N, "Ny": self._rows}
        if self.has_walls:
            region = self.region
            name = "channel.geo" if self._is_structured else "obstacles.geo"
            numbers |= dict(zip(["walls_x", "walls_y"], ~region.periodic))
            numbers |= {"grading": self.grading or 1, "depth": self._depth}
            numbers |= {"h": self._cell, "disc": self.shape == "disc"}
            discs = np.unique(region.obstacles, axis=0).ravel().tolist()
            lists = f"obstacles[] = {{{', '.join(map(repr, discs))}}};\n"
        elif self.shape == "rhombus":
            name, numbers = "rhombus.geo", {"L": self.L, "N": self.N, "shifted": self._shifted}
        numbers["structured"] = not self.unstructured
        script = "".join(f"{key} = {float(value)!r};\n" for key, value in numbers.items()) + lists
        return script.encode() + (Path(__file__).with_name("geometries") / name).read_bytes()
