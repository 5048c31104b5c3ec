"""Homogeneous states in a uniform field, which need not leave any two states equally filled."""

import dataclasses

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.model.parameters import Model
from apm_fem.theory.existence import DoesNotExist

_STRIDE = 0.05  # of the total density


def has_field(model: Model) -> bool:
    """The same H on every state is none."""
    return model.field is not None and bool(np.ptp(model.field))


def uniform_rates(jacobian: Floats) -> Floats:
    """The growth rates of uniform perturbations at a fixed total density, or NaN on overflow."""
    is_finite = np.abs(jacobian).max(axis=(-1, -2))[..., None] < 1e100
    matrix = _at_fixed_total(np.where(is_finite[..., None], jacobian, 0))
    return np.where(is_finite, np.linalg.eigvals(matrix).real, np.nan)


@np.errstate(all="ignore")
def settled(model: Model, densities: Floats, field: Floats) -> Floats:
    """Where the flips alone take these states, or NaN. The implicit steps end as Newton's."""
    model, total = dataclasses.replace(model, gamma=1.0), densities.sum(axis=-1)
    for _ in range(400):
        flips = model.flip_term(densities, field)
        jacobian = model.flip_jacobian(densities, field)
        growth = uniform_rates(jacobian).max(axis=-1).clip(0)
        inverse_dt = np.abs(flips).max(axis=-1) / (_STRIDE * total) + 2 * growth + 1e-14
        step = _solve(jacobian - inverse_dt[..., None, None] * np.eye(model.q), -flips)
        densities, is_still = densities + step, np.abs(step).max(axis=-1) < 1e-11 * total
        if (is_still | np.isnan(inverse_dt)).all():
            break
    return np.where(is_still[..., None], densities, np.nan)


def continued(model: Model, densities: Floats, name: str) -> Floats:
    """What becomes of a state of the model without its field, as the field is turned up."""
    model, strength, stride = dataclasses.replace(model, gamma=1.0), 0.0, 1.0
    while strength < 1:
        trial = min(strength + stride, 1.0)
        nearby = _nearby(model, densities, trial * np.array(model.field))
        if nearby is not None:
            densities, strength, stride = nearby, trial, 2 * stride
        elif (stride := stride / 4) < 1e-5:
            raise DoesNotExist(
                f"at this density the {name} branch ends at {strength:.3g} times the field"
            )
    return densities


def _nearby(model: Model, densities: Floats, field: Floats) -> Floats | None:
    """Newton's method, which must contract so that it stays on its branch."""
    longest = _STRIDE * densities.sum()
    for _ in range(30):
        try:
            step = _solve(model.flip_jacobian(densities, field), -model.flip_term(densities, field))
        except np.linalg.LinAlgError:
            return None
        size = np.abs(step).max()
        if size < 1e-11 * densities.sum():
            return densities + step
        if not size < longest:
            return None
        densities, longest = densities + step, size / 3
    return None


def _at_fixed_total(matrix: Floats) -> Floats:
    """The last state gives up what the others gain."""
    return matrix[..., :-1, :-1] - matrix[..., :-1, -1:]


def _solve(matrix: Floats, right: Floats) -> Floats:
    step = np.linalg.solve(_at_fixed_total(matrix), right[..., :-1, None])[..., 0]
    return np.concatenate([step, -step.sum(axis=-1, keepdims=True)], axis=-1)
