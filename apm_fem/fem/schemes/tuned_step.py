"""The paper's step on linear triangles, tuned. `AssembledStep` is its oracle."""

import math

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.fem.kernels.incomplete_lu import Fill, IncompleteLU
from apm_fem.fem.kernels.p1.matrix import P1Matrix, Walks
from apm_fem.fem.kernels.passes import Passes
from apm_fem.fem.kernels.patch import Patch
from apm_fem.fem.kernels.restricted.p1_hopping import P1Hopping
from apm_fem.fem.krylov import CHANGE_TOLERANCE
from apm_fem.fem.schemes.correction import Corrector
from apm_fem.fem.schemes.predictor import Predictor
from apm_fem.fem.space import PeriodicSpace
from apm_fem.model.hopping import hopping_of
from apm_fem.model.lagging import has_source
from apm_fem.model.parameters import Model

_REFRESH_INTERVAL = 4  # steps between updates of the preconditioner and the predictor


class TunedStep:
    """Backward Euler, with K, S and f from the previous step.

    `tolerance` bounds the norm of the last step's residual.
    """

    tolerance = 0.0

    def __init__(
        self,
        model: Model,
        space: PeriodicSpace,
        dt: float,
        rtol: float,
        field: Floats | None = None,
    ) -> None:
        self._space, self._dt, self._steps, self._last_change = space, dt, 0, 0.0
        patch = Patch(model, space)
        self._stiffness = 1 + dt * patch.transport_rate
        walks = Walks.of(model, patch)
        self._exact = P1Matrix(model, patch, walks, dt, np.float64)
        self._rough = P1Matrix(model, patch, walks, dt, np.float32)
        self._factors = IncompleteLU(model, patch, Fill.of(patch, rounds=1), flip_step=dt)
        self._factors.factorise(patch, dt)
        self._corrector = Corrector(space, patch, self._rough.multiply, self._factors.apply, rtol)
        self._predictor = Predictor(Passes(model, space.weights), space.owned * model.q)
        self._fetch = space.fetcher(patch.overlap, model.q)
        self._field = None if field is None else (field, self._fetch(field).copy())
        self._pushed = None
        if has_source(model, field):
            self._pushed = np.empty((space.owned, model.q)), np.empty_like(self._fetch.rows)
        hopping = hopping_of(model)
        self._hops = P1Hopping(model, hopping, patch) if hopping else None

    @property
    def iterations(self) -> int:
        return self._corrector.iterations

    def __call__(self, densities: Floats, forcing: Floats | None = None) -> Floats:
        """The next field. `forcing` is dt times a source."""
        old = densities, self._fetch(densities)
        self._exact.lag(old, self._rough, self._field, self._pushed)
        refresh = self._steps % _REFRESH_INTERVAL == 0
        if self._hops:
            self._hops.lag(old)
            self._exact.take_transport(self._hops.patch)
            self._rough.take_transport(self._hops.patch)
            if refresh:
                self._factors.factorise(self._hops.patch, self._dt)
        old = self._pushed or old
        if forcing is not None:
            old = old[0] + forcing, self._fetch(old[0] + forcing)
        if refresh:
            self._factors.refresh_flips(self._rough.couplings)
            self._predictor.refit()
            self._size = self._space.norm(densities)
        allowed = min(self._corrector.rtol * self._size, CHANGE_TOLERANCE * self._last_change)
        new = self._predictor.guess(densities)
        reached = self._corrector.improve(
            new,
            lambda x, out: self._exact.residual(x, old, out),
            max(allowed, 2e-16 * self._stiffness * self._size),
            self._stiffness,
        )
        self.tolerance = 2 * reached  # single precision may add as much again
        squares = self._predictor.record(densities, new)
        self._last_change = math.sqrt(self._space.comm.allreduce(squares))
        self._steps += 1
        return new
