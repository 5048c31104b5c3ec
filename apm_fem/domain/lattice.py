"""Periodic square and triangular lattices of unit spacing."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from apm_fem.arrays import Floats, Indices
from apm_fem.domain.nodes import Nodes
from apm_fem.domain.region import Region
from apm_fem.errors import require


@dataclass(frozen=True)
class Lattice:
    """Site `row * columns + column`. A `shifted` triangular lattice is glued as in the paper."""

    columns: int
    rows: int
    triangular: bool = False
    shifted: bool = False

    def __post_init__(self) -> None:
        require(
            not (self.shifted and self.rows % 2),
            f"{self.rows} rows are odd, but the paper's rhombus is glued with a shift of half as "
            "many sites. Use an even number, or --gluing plain.",
        )

    @property
    def sites(self) -> int:
        return self.columns * self.rows

    @property
    def moves(self) -> Indices:
        """The steps in column and row to each neighbour, anticlockwise from the x axis."""
        if self.triangular:
            return np.array([(1, 0), (0, 1), (-1, 1), (-1, 0), (0, -1), (1, -1)])
        return np.array([(1, 0), (0, 1), (-1, 0), (0, -1)])

    @property
    def basis(self) -> Floats:
        return np.array([[1, 0], [0.5, 0.75**0.5] if self.triangular else [0, 1]], float)

    def site(self, column: Any, row: Any) -> Indices:
        """The site at any whole coordinates."""
        laps, row = np.divmod(row, self.rows)
        return row * self.columns + (column + laps * self._shift) % self.columns

    def neighbours(self) -> Indices:
        row, column = np.divmod(np.arange(self.sites)[:, None], self.columns)
        return self.site(column + self.moves[:, 0], row + self.moves[:, 1]).astype(np.int32)

    @cached_property
    def nodes(self) -> Nodes:
        """The sites as a mesh, so that fields of both solvers are stored and drawn alike."""
        width = self.columns + 1
        row, column = np.divmod(np.arange(width * (self.rows + 1)), width)
        corners = np.flatnonzero((column < self.columns) & (row < self.rows))[:, None]
        triangles = np.vstack(
            [corners + cell for cell in np.array([[0, 1, width], [1, width + 1, width]])]
        )
        region = Region(np.array([[self.columns, 0], [-self._shift, self.rows]]) @ self.basis)
        points = np.column_stack([column, row]) @ self.basis
        return Nodes(region, 1, points, triangles, self.site(column, row))

    @property
    def _shift(self) -> int:
        return self.rows // 2 * self.shifted
