"""The flip term at the nodes, from flips.c, and how fast it acts."""

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.fem.kernels.compiler import Kernels
from apm_fem.model.flips import CubicFlips
from apm_fem.model.parameters import Model

_STEP = 1e-8  # of the total density


class NodalFlips:
    """`field`, with a row for each row of the densities, replaces the model's."""

    def __init__(self, model: Model, field: Floats | None = None) -> None:
        self._model = model
        self._field = None if field is None else np.ascontiguousarray(field, float)
        # Up to q = 4 these span all that flips can change.
        waves = np.outer(np.arange(1, min(model.q, 4)), np.arange(model.q) + 0.5)
        self._kernels = Kernels("stages/flips.c", model, np.float64, DIRECTIONS=len(waves))
        self._kernels.bind(
            "Flips", constants=self._kernels.constants, directions=np.cos(np.pi * waves / model.q)
        )
        self._is_fastest_at_extremes = type(model.flips) is CubicFlips

    def __call__(self, densities: Floats, out: Floats, *added: tuple[float, Floats]) -> None:
        """At the densities, plus up to two other fields times their factors."""
        (a, first), (b, second), *_ = *added, (0, densities), (0, densities)
        terms = densities, float(a), first, float(b), second
        self._kernels.run("flip_term", len(densities), *terms, self._field, out)

    def fastest_rate(self, densities: Floats) -> float:
        """The Jacobian's greatest eigenvalue in size, at the nodes where it may be greatest."""
        if not len(densities):
            return 0.0
        # By differences of the kernel, which costs less than the model's exact Jacobian.
        rows, q = self.telling_rows(densities), self._model.q
        field = None if self._field is None else self._field[rows].repeat(q + 1, axis=0)
        with np.errstate(all="ignore"):
            steps = _STEP * densities[rows].sum(axis=1)[:, None, None]
            moved = densities[rows, None] + steps * np.eye(q + 1, q)
            terms, alone = np.empty_like(moved), (0.0, moved, 0.0, moved)
            self._kernels.run("flip_term", moved.size // q, moved, *alone, field, terms)
            jacobians = (terms[:, :q] - terms[:, q:]) / steps
        if not np.isfinite(jacobians).all():
            return np.inf
        return float(np.abs(np.linalg.eigvals(jacobians)).max())

    def telling_rows(self, densities: Floats) -> list[int]:
        """Those that `fastest_rate` looks at."""
        if not len(densities):
            return []
        total = densities @ np.ones(self._model.q)
        rows = [total.argmin(), total.argmax(), densities.argmax() // self._model.q]
        if not self._is_fastest_at_extremes:
            estimates, densities = np.empty_like(total), np.ascontiguousarray(densities)
            self._kernels.run("squared_rates", len(total), densities, self._field, estimates)
            rows.append(estimates.argmax())
        return sorted(map(int, rows))
