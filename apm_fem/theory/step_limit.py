"""How long a step of the paper's scheme may be.

With the matrix L of the lagged couplings K and the flips' Jacobian J, a step takes a small change of
a homogeneous state to (1 - dt L)^-1 (1 - dt L + dt J) times it. That is singular where 1 / dt is an
eigenvalue of L, as in an unstable gas. It oscillates from where 1 / dt is one of L - J / 2, as in a
liquid, whose magnetisation is advanced explicitly because K vanishes there.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from apm_fem.arrays import Floats
from apm_fem.model.lagging import lagged_flow
from apm_fem.model.parameters import Model, ordered_densities
from apm_fem.theory.balance import balance_of
from apm_fem.theory.fields import has_field, settled, uniform_rates

_NODES = chebyshev.chebpts2(11)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))


def largest_step(model: Model, density: float, field: Floats | None = None) -> float:
    """The dt at which the scheme fails for a homogeneous state of this total density.

    `field`, with a row for each node, replaces the model's. Its extreme rows set the limit, and are
    looked for only when another array is passed.
    """
    rate = _table(model, _Identity(field)).rate(density)
    return 1 / rate if rate > 0 else math.inf


class _Identity:
    def __init__(self, field: Floats | None) -> None:
        self.field = field

    def __hash__(self) -> int:
        return id(self.field)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.field is self.field


class _Table:
    """1 / dt as Chebyshev series on octaves of the density, which are halved around a fold.

    The limit is asked for at every step. A piece is made when it is first needed.
    """

    def __init__(self, model: Model, key: _Identity) -> None:
        self._model, self._pieces = model, dict[tuple[int, int], list[float] | None]()
        field = np.array([model.field]) if key.field is None and has_field(model) else key.field
        self._fields = None if field is None or not len(field) else extreme_rows(field)
        # A field's many states make many kinks, and only its extremes are looked at.
        self._tolerance = 1e-10 if self._fields is None else 1e-4

    def rate(self, density: float) -> float:
        if not 0 < density < math.inf:
            return 0.0
        depth, place = 0, math.log2(density)
        while (series := self._piece(depth, math.floor(place))) is None:
            depth, place = depth + 1, 2 * place
        # Clenshaw's sum, which in plain numbers is ten times faster than NumPy's.
        x, last, before = 2 * (place % 1) - 1, 0.0, 0.0
        for coefficient in series:
            last, before = coefficient + 2 * x * last - before, last
        return last - x * before

    def _piece(self, depth: int, index: int) -> list[float] | None:
        """From the highest coefficient down, or None if it must be halved."""
        if (depth, index) not in self._pieces:
            rates = self._rates(2 ** ((index + (_NODES + 1) / 2) / 2**depth))
            series = _TO_SERIES @ rates
            allowed = 2**depth * self._tolerance * (rates.max() + self._model.gamma)
            if np.abs(series[-2:]).max() > allowed:
                self._pieces[depth, index] = None
            else:
                is_rough = np.abs(series[-2:]).max() > 1e-3 * rates.max()
                self._pieces[depth, index] = (
                    [float(rates.max())] if is_rough else series[::-1].tolist()
                )
        return self._pieces[depth, index]

    def _rates(self, totals: Floats) -> Floats:
        model, q = self._model, self._model.q
        if self._fields is None:
            M = np.nan_to_num(balance_of(model).liquid(totals))
            states = ordered_densities(q, totals, totals * np.array([0 * M, M]))
            return _fastest(model, states, None).max(axis=0)
        # Equal densities, and what the flips make of full order along each state.
        fields = self._fields[:, None, None, :]
        starts = np.eye(q)[:, None, :] * totals[:, None] + 0 * fields
        states = np.concatenate([starts.mean(axis=1)[:, None], settled(model, starts, fields)], 1)
        return _fastest(model, states, fields).max(axis=(0, 1))


_table = lru_cache(maxsize=8)(_Table)


def _fastest(model: Model, densities: Floats, field: Floats | None) -> Floats:
    """1 / dt for each state. One that is beyond floating point gives 0."""
    own, other = densities[..., :, None], densities[..., None, :]
    bias = None if field is None else field[..., :, None] - field[..., None, :]
    with np.errstate(all="ignore"):
        K = lagged_flow(model, own, other, densities.sum(axis=-1)[..., None, None], bias)[0]
        lagged = K.sum(axis=-1, keepdims=True) * np.eye(model.q) - K
        matrices = np.array([lagged, lagged - model.flip_jacobian(densities, field) / 2])
    return np.fmax(uniform_rates(matrices), 0).max(axis=(0, -1))


def extreme_rows(field: Floats) -> Floats:
    """Those that favour each state most and least, and the weakest."""
    centred = field - field.mean(axis=1, keepdims=True)
    chosen = [*centred.argmax(axis=0), *centred.argmin(axis=0), np.ptp(field, axis=1).argmin()]
    return np.unique(centred[chosen], axis=0)
