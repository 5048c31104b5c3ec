"""The passes of passes.c over fields of one shape."""

from typing import Any

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.fem.kernels.compiler import Kernels
from apm_fem.model.parameters import Model

DEPTH = 8
"""How many increments an extrapolation mixes."""


class Passes:
    def __init__(self, model: Model, weights: Floats) -> None:
        self._weights, self._kernels = weights, Kernels("passes.c", model, np.float64, DEPTH=DEPTH)
        self._kernels.bind("Field", rows=len(weights))

    def measure(self, densities: Floats) -> Floats:
        """The mass, the peak of the total density, and minus its least value."""
        out = np.empty(3)
        self._kernels.run("measure", self._weights, np.ascontiguousarray(densities), out)
        return out

    def subtract(self, new: Floats, old: Floats, increment: Any) -> float:
        """Into `increment`, which is in single precision. Returns the sum of its squares."""
        squares = np.empty(1)
        self._kernels.run("subtract", new, old, increment, squares)
        return float(squares[0])

    def extrapolate(self, current: Floats, increments: Any, weights: Any, unused: int) -> Floats:
        """`increments` and `weights` are in single precision."""
        out = np.empty_like(current)
        self._kernels.run("extrapolate", current, increments, weights, unused, out)
        return out

    def mix_twice(
        self, rows: Floats, weights: Floats, first: Floats, second: Floats | None
    ) -> None:
        """`weights @ rows`, in one reading of them."""
        self._kernels.run("mix_twice", len(rows), rows, weights, first, second)
