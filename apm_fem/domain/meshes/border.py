"""What is left of a mesh's border once the periodic sides are glued."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from apm_fem.arrays import Floats, Indices


class Loop(NamedTuple):
    """A path along edges with the mesh on its left, unrolled into the plane.

    It ends where it starts, or at an image of that point if it goes round the torus.
    """

    path: Floats

    def is_hole(self, tolerance: float) -> bool:
        """Whether it closes, clockwise, around more than a slit."""
        x, y = (self.path - self.path[0]).T
        area = (x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2
        length = np.linalg.norm(np.diff(self.path, axis=0), axis=1).sum()
        return bool(np.hypot(x[-1], y[-1]) < 4 * tolerance and area < -tolerance * length)

    @property
    def centre(self) -> Floats:
        return (self.path.min(axis=0) + self.path.max(axis=0)) / 2


def loops(points: Floats, edges: Indices, original: Indices) -> Iterator[Loop]:
    """The directed `edges` joined end to start. Points of one `original` count as one."""
    leaving = defaultdict(list)
    for start, end in edges:
        leaving[original[start]].append((start, end))
    for first in list(leaving):
        while leaving[first]:
            path, here = [points[leaving[first][-1][0]]], first
            while leaving[here]:
                start, end = leaving[here].pop()
                path.append(path[-1] + points[end] - points[start])
                here = original[end]
            yield Loop(np.array(path))
