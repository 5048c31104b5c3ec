"""This module gives the greatest stable time step of the paper's scheme.

Let L be the matrix of the lagged couplings K, and J the Jacobian of the flip term. A step
multiplies a small change of a homogeneous state by (1 - dt L)^-1 (1 - dt L + dt J). This is
singular where 1 / dt is an eigenvalue of L, as happens in an unstable gas. Oscillations start to
grow where 1 / dt is an eigenvalue of L - J / 2. That happens in a liquid, whose magnetisation is
advanced explicitly because K vanishes there.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from apm_fem.arrays import Floats
from apm_fem.model.parameters import Model, has_field, lagged_flow, ordered_densities
from apm_fem.model.system_model import AnyModel, lagged_flows
from apm_fem.theory.homogeneous import relaxed_states, uniform_rates
from apm_fem.theory.onsets import ordering_rate_of

_FALSE_GROWTH = 0.05  # the growth that a step may add to an oscillation, per radian
_NODES = chebyshev.chebpts2(11)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))


def largest_step(model: Model, density: float, field: Floats | None = None) -> float:
    """Return the dt at which the scheme fails for a homogeneous state of this total density.

    `field`, of shape (nodes, q), replaces the model's own. Its extreme rows set the limit. They are
    cached by the array's identity, so pass a new array if the field changes.
    """
    rate = _table(model, _FieldKey(field)).rate(density)
    return 1 / rate if rate > 0 else math.inf


def largest_step_at(model: AnyModel, densities: Floats) -> float:
    """Return the dt at which the scheme fails for the worst of these densities, of shape (points, q).

    An oscillation that the flips drive is advanced explicitly, and any step amplifies it a little.
    So the step must also be shorter than a radian, and the oscillation must either still decay, or
    grow little faster than it should.
    """
    (first, second), unit = model.pairs.T, np.eye(model.q)
    contrasts = unit[first] - unit[second]
    with np.errstate(all="ignore"):
        lagged = np.einsum("np,ps,pt->nst", lagged_flows(model, densities)[0], contrasts, contrasts)
        jacobians = model.flip_jacobian(densities)
    if not np.isfinite(lagged + jacobians).all():
        return 0.0
    exact = np.linalg.eigvals(jacobians)
    frequencies = exact.imag.max(axis=1)
    # Rounding gives the zero eigenvalues of several species a tiny frequency.
    frequencies[frequencies < 1e-7 * np.abs(jacobians).max(axis=(1, 2))] = 0
    rate = max(np.linalg.eigvals([lagged, lagged - jacobians / 2]).real.max(), frequencies.max())
    if not (oscillates := frequencies > 0).any():
        return float(1 / rate) if rate > 0 else math.inf
    allowed = (exact.real + _FALSE_GROWTH * exact.imag).max(axis=1)[oscillates]
    # At dt = 1 / rate itself, the matrix of the step may be singular.
    for dt in (1 - 1e-9) * 2 ** -np.arange(0, 5, 0.25) / rate:
        changes = np.linalg.solve(unit - dt * lagged[oscillates], dt * jacobians[oscillates])
        factors = np.abs(1 + np.linalg.eigvals(changes)).max(axis=1)
        if (np.log(factors) <= dt * allowed + 1e-6).all():
            break
    return float(dt)


class _FieldKey:
    """This cache key compares a field by identity, since hashing the array would be slow."""

    def __init__(self, field: Floats | None) -> None:
        self.field = field

    def __hash__(self) -> int:
        return id(self.field)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _FieldKey) and other.field is self.field


class _StepLimitTable:
    """This table holds 1 / dt as a function of the density, which is asked for at every step.

    It has a Chebyshev series for each octave of the density, made when it is first needed. Near a
    fold the intervals are halved until their series converge.
    """

    def __init__(self, model: Model, key: _FieldKey) -> None:
        self._model, self._pieces = model, dict[tuple[int, int], list[float] | None]()
        field = np.array([model.field]) if key.field is None and has_field(model) else key.field
        self._fields = None if field is None or not len(field) else extreme_rows(field)
        # In a field the many steady states give the limit many kinks. A loose tolerance is enough,
        # since only the field's extremes are examined anyway.
        self._tolerance = 1e-10 if self._fields is None else 1e-4

    def rate(self, density: float) -> float:
        if not 0 < density < math.inf:
            return 0.0
        depth, position = 0, math.log2(density)
        while (series := self._piece(depth, math.floor(position))) is None:
            depth, position = depth + 1, 2 * position
        # Clenshaw's recurrence on Python floats is ten times faster than NumPy's chebval.
        x, last, before = 2 * (position % 1) - 1, 0.0, 0.0
        for coefficient in series:
            last, before = coefficient + 2 * x * last - before, last
        return last - x * before

    def _piece(self, depth: int, index: int) -> list[float] | None:
        """Return an interval's coefficients, highest first, or None if it must be halved."""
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
            M = np.nan_to_num(ordering_rate_of(model).liquid(totals))
            states = ordered_densities(q, totals, totals * np.array([0 * M, M]))
            return _inverse_limits(model, states, None).max(axis=0)
        # Examine equal densities, and the states to which full order along each state relaxes.
        fields = self._fields[:, None, None, :]
        starts = np.eye(q)[:, None, :] * totals[:, None] + 0 * fields
        states = np.concatenate(
            [starts.mean(axis=1)[:, None], relaxed_states(model, starts, fields)], 1
        )
        return _inverse_limits(model, states, fields).max(axis=(0, 1))


_table = lru_cache(maxsize=8)(_StepLimitTable)


def _inverse_limits(model: Model, densities: Floats, field: Floats | None) -> Floats:
    """Return 1 / dt for densities of shape (..., q). A state whose rates overflow gives 0."""
    own, other = densities[..., :, None], densities[..., None, :]
    bias = None if field is None else field[..., :, None] - field[..., None, :]
    with np.errstate(all="ignore"):
        K = lagged_flow(model, own, other, densities.sum(axis=-1)[..., None, None], bias)[0]
        lagged = K.sum(axis=-1, keepdims=True) * np.eye(model.q) - K
        matrices = np.array([lagged, lagged - model.flip_jacobian(densities, field) / 2])
    return np.fmax(uniform_rates(matrices), 0).max(axis=(0, -1))


def extreme_rows(field: Floats) -> Floats:
    """Return the rows of a field that favour each state most and least, and its weakest row."""
    centred = field - field.mean(axis=1, keepdims=True)
    chosen = [*centred.argmax(axis=0), *centred.argmin(axis=0), np.ptp(field, axis=1).argmin()]
    return np.unique(centred[chosen], axis=0)
