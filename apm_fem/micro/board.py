"""The lattice as the table's kernel sees it."""

import numpy as np

from apm_fem.domain.lattice import CLOSED, Lattice

WALL = 0  # a corner of the border, and so no site's cell


class Board:
    """The lattice with a border around it and in its obstacles, so that a move is an addition.

    A cell is `wrapped` to the site that it stands for, or to WALL.
    """

    def __init__(self, lattice: Lattice) -> None:
        # Upright rows of a triangular lattice each begin half a cell earlier.
        self.width = width = lattice.columns + 2 + (lattice.triangular and lattice.has_walls)
        cells = (lattice.coordinates + 1) @ [1, width]
        self.cells = cells.astype(np.uint32)
        self.wrapped = np.full(cells[-1] + width + 2, WALL, np.uint32)
        self.wrapped[cells] = cells
        for move in lattice.moves:
            found = lattice.site(*(lattice.coordinates + move).T)
            beside = cells + move @ [1, width]
            self.wrapped[beside] = np.where(found == CLOSED, WALL, cells[found])
