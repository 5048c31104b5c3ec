"""The implicit stages of the accurate scheme when hopping is restricted, and transport is nonlinear.

In a jam all diffusion comes from the total density's gradient, which couples the states. So a stage
is solved by Newton's method on blocks, with a Jacobian that is kept while it serves.
"""

import math

from apm_fem.arrays import Floats
from apm_fem.errors import NumericalError
from apm_fem.fem.kernels.incomplete_lu import Fill, IncompleteLU
from apm_fem.fem.kernels.patch import Patch
from apm_fem.fem.kernels.restricted.block_lu import BlockLU
from apm_fem.fem.kernels.restricted.flux import RestrictedFlux
from apm_fem.fem.schemes.correction import Corrector
from apm_fem.fem.space import PeriodicSpace
from apm_fem.model.hopping import Hopping
from apm_fem.model.parameters import Model

_MOST_ROUNDS = 15
_MOST_MISMATCH = 0.1  # between a stage's shift and that of the factors
_SLOWEST_CONTRACTION = 0.1  # of the residual in a round, before the Jacobian is renewed
_REDUCTION = 3e-3  # asked of a linear solve: an old Jacobian gives no more
_GOOD_FACTORS = 0.03  # a contraction at which they need no Krylov method


class StageFailed(NumericalError):
    """Newton's method did not converge. With a shorter step it may."""


class RestrictedTransport:
    """Has the interface of `FreeTransport`."""

    is_direct, is_linear = False, False

    def __init__(self, model: Model, hopping: Hopping, space: PeriodicSpace, rtol: float) -> None:
        patch = Patch(model, space, layers=2)
        fill, self._rate = Fill.of(patch, rounds=2), patch.transport_rate
        self._flux = RestrictedFlux(model, hopping, patch, space.degree)
        self._of_mass, self._of_step = IncompleteLU(model, patch, fill), BlockLU(model, patch, fill)
        self._of_mass.factorise(patch, 0)
        self._shift, self._factors_shift = 0.0, math.inf
        self._fetch = space.fetcher(patch.overlap, model.q)
        self._corrector = Corrector(
            space,
            patch,
            lambda x, out: self._flux.multiply(self._shift, x, out),
            lambda x, out: (self._of_step if self._shift else self._of_mass).apply(x, out),
            rtol,
        )
        self.rtol = self._corrector.rtol
        self._mass_contraction, self._step_contraction = self._corrector.contraction(), 1.0

    @property
    def iterations(self) -> int:
        return self._corrector.iterations

    def tighten(self) -> bool:
        """Every solve is checked anyway."""
        return False

    def solve(self, base: Floats, shift: float, slope: Floats, target: float, size: float) -> float:
        """Improve `slope` to solve M slope = -T(base + shift slope)."""
        corrector, whole_base, last_norm = self._corrector, (base, self._fetch(base)), math.inf
        target = corrector.in_residual_units(max(target, 2e-15 * self._rate * size))
        self._shift = shift
        for _ in range(_MOST_ROUNDS):
            norm = corrector.measure(
                slope, lambda x, out: self._flux.residual(whole_base, shift, x, out)
            )
            if norm <= target:
                return target
            if not norm < 1e3 * last_norm:
                break
            is_slow = norm > _SLOWEST_CONTRACTION * last_norm
            if shift and (is_slow or abs(self._factors_shift / shift - 1) > _MOST_MISMATCH):
                self._renew_factors()
            contraction = self._step_contraction if shift else self._mass_contraction
            reduction = max(target / norm / 2, _REDUCTION)
            try:
                corrector.correct(
                    slope, None if contraction < _GOOD_FACTORS and not is_slow else reduction
                )
            except NumericalError as error:
                self._factors_shift = math.inf
                raise StageFailed(*error.args) from None
            last_norm = norm
        self._factors_shift = math.inf
        raise StageFailed("Newton's method failed in a stage. Lower --dt, or leave it out.")

    def _renew_factors(self) -> None:
        self._flux.linearise()
        self._of_step.factorise(self._flux.jacobian, self._shift)
        self._factors_shift, self._step_contraction = self._shift, self._corrector.contraction()
