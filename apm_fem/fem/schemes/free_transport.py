"""The implicit stages of the accurate scheme when hops are free, from transport.c."""

import math

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.fem.kernels.compiler import Kernels
from apm_fem.fem.kernels.incomplete_lu import Fill, IncompleteLU
from apm_fem.fem.kernels.patch import Patch
from apm_fem.fem.schemes.correction import Corrector
from apm_fem.fem.space import PeriodicSpace
from apm_fem.model.parameters import Model

# Factors of a nearby shift serve as a preconditioner, until new ones would be cheaper.
_MOST_MISMATCH, _MOST_MISMATCHED_SOLVES = 0.15, 5
_ROUNDING = 1e-12


class FreeTransport:
    is_direct, is_linear = False, True

    def __init__(self, model: Model, space: PeriodicSpace, rtol: float) -> None:
        self._patch = patch = Patch(model, space, layers=2)
        self._exact, self._rough = (
            _kernels(model, patch, kind) for kind in (np.float64, np.float32)
        )
        self._factors = IncompleteLU(model, patch, Fill.of(patch, rounds=2))
        self._shift, self._factors_shift = 0.0, math.inf
        self._contraction, self._mismatched_solves = 1.0, 0
        self._fetch = space.fetcher(patch.overlap, model.q)
        self._corrector = Corrector(
            space,
            patch,
            lambda x, out: self._rough.run("multiply", self._shift, *x, out),
            self._factors.apply,
            rtol,
        )
        self.rtol = self._corrector.rtol

    @property
    def iterations(self) -> int:
        return self._corrector.iterations

    def tighten(self) -> bool:
        """Check every solve from here on, in double precision. False if it does so already."""
        was_trusting, self._corrector.verifies = not self._corrector.verifies, True
        return was_trusting

    def solve(self, base: Floats, shift: float, slope: Floats, target: float, size: float) -> float:
        """Improve `slope` to solve M slope = -T (base + shift slope), to about `target` in norm.

        `size` is the norm of `base`, which sets the rounding errors. Returns the norm that the
        residual was to reach.
        """
        rounding = self._patch.transport_rate * size
        rough = target > 1e-7 * rounding and not self._corrector.verifies
        kernels = self._rough if rough else self._exact
        self._shift = float(shift)
        mismatch = abs(self._factors_shift - shift) / (shift or 1)
        self._mismatched_solves += mismatch > 1e-6
        if mismatch > _MOST_MISMATCH or self._mismatched_solves > _MOST_MISMATCHED_SOLVES:
            self._factors.factorise(self._patch, shift)
            self._factors_shift, self._contraction = shift, self._corrector.contraction()
            mismatch = self._mismatched_solves = 0
        whole_base = base, self._fetch(base)
        return self._corrector.improve(
            slope,
            lambda x, out: kernels.run("residual", self._shift, *x, *whole_base, out),
            max(target, 4e-16 * rounding),
            stiffness=1 + shift * self._patch.transport_rate,
            contraction=self._contraction + mismatch,
        )


def _kernels(model: Model, patch: Patch, precision: type) -> Kernels:
    kernels = Kernels("stages/transport.c", model, precision)
    padding, starts = [(0, 0), (0, kernels.lanes - model.q)], patch.mass.indptr[:-1]
    row_sums, sizes = (
        np.add.reduceat(x, starts) for x in (patch.transport, np.abs(patch.transport))
    )
    row_sums[np.abs(row_sums) < _ROUNDING * sizes] = 0
    kernels.bind(
        "Operator",
        nodes=patch.size,
        row_of=patch.row_of,
        starts=patch.mass.indptr,
        columns=patch.mass.indices,
        alike=starts,
        mass=patch.mass.data,
        transport=np.pad(patch.transport, padding),
        row_sums=np.pad(row_sums, padding),
        first=np.zeros((patch.size, kernels.lanes)),
        second=np.zeros((patch.size, kernels.lanes)),
    )
    kernels.run("share_rows")
    return kernels
