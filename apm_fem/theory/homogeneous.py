"""The gas and the ordered states at one density."""

import math
from functools import lru_cache

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.errors import require
from apm_fem.model.parameters import Model, magnetisations, ordered_densities
from apm_fem.theory.balance import NOISE, Balance, balance_of
from apm_fem.theory.existence import DoesNotExist, or_none
from apm_fem.theory.fields import continued, has_field, settled, uniform_rates
from apm_fem.theory.onsets import why_no_order
from apm_fem.theory.roots import ranges_text

PHASES = ("gas", "liquid", "lower")


def magnetisation(model: Model, rho0: float, phase: str = "liquid") -> float:
    """M = m / rho of the "gas", the "liquid", or the "lower" ordered branch.

    Of several ordered states the liquid is the most ordered, and the lower branch is the next.
    In a field M is m_1 / rho.
    """
    if has_field(model):
        return float(magnetisations(state_densities(model, rho0, phase))[0] / rho0)
    _require_state(model, rho0, phase)
    return _without_field(model, rho0, phase)


def liquid_magnetisation(model: Model, density: float, state: int = 1) -> float | None:
    """M of the liquid that moves along `state`, or None where there is none."""
    if has_field(model):
        return or_none(
            lambda: magnetisations(_liquid_in_field(model, density, state))[state - 1] / density
        )
    return _branches(balance_of(model), density).get("liquid")


def state_densities(model: Model, rho0: float, phase: str, state: int = 1) -> Floats:
    """In a field the gas and the lower branch are those without it, continued, and the liquid is
    what full order settles to. That may be the polarised gas."""
    _require_state(model, rho0, phase)
    if has_field(model) and phase == "liquid":
        return _liquid_in_field(model, rho0, state)
    densities = ordered_densities(model.q, rho0, rho0 * _without_field(model, rho0, phase), state)
    if has_field(model):
        finite_jacobian(model, densities)
        return continued(model, densities, phase)
    return densities


def finite_jacobian(model: Model, densities: Floats) -> Floats:
    with np.errstate(all="ignore"):
        jacobian = model.flip_jacobian(densities)
    if not np.abs(jacobian).max() < 1e100:
        raise DoesNotExist("at this density the flip rates are beyond floating point")
    return jacobian


def decays(jacobian: Floats) -> bool:
    """Whether all uniform perturbations at a fixed total density do."""
    return bool(uniform_rates(jacobian).max() < -1e-14)


def _require_state(model: Model, rho0: float, phase: str) -> None:
    require(phase in PHASES, f"phase = {phase!r}, but it must be one of {', '.join(PHASES)}.")
    require(0 < rho0 < math.inf, f"rho0 = {rho0}, but it must be finite and above 0.")


@lru_cache(maxsize=1024)
def _branches(balance: Balance, density: float) -> dict[str, float]:
    states = balance.ordered(np.array([float(density)]))
    liquids = np.flatnonzero(states.falling & (states.places > 0))
    downward = states.places[liquids[-1] :: -1].tolist() if len(liquids) else []
    return dict(zip(("liquid", "lower"), downward))


def _without_field(model: Model, rho0: float, phase: str) -> float:
    if phase == "gas":
        return 0.0
    balance = balance_of(model)
    branches = _branches(balance, rho0)
    if phase in branches:
        return branches[phase]
    if branches:
        raise DoesNotExist("the liquid is the only ordered state")
    if balance.peak(np.array([float(rho0)]))[0] > NOISE:
        raise DoesNotExist("the magnetisation grows without bound")
    without = "without the field " * has_field(model)
    if not (ranges := balance.ordered_ranges):
        raise DoesNotExist(without + why_no_order(model))
    if rho0 <= ranges[0][0] * (1 + 1e-9):
        raise DoesNotExist(f"{without}no ordered state exists below rho_* = {ranges[0][0]:.6g}")
    raise DoesNotExist(f"{without}ordered states exist only at densities {ranges_text(ranges)}")


def _liquid_in_field(model: Model, rho0: float, state: int) -> Floats:
    start = ordered_densities(model.q, rho0, rho0, state)
    finite_jacobian(model, start)
    densities = settled(model, start, np.array(model.field))
    if np.isnan(densities).any():
        raise DoesNotExist("the flips do not settle")
    if not densities[state - 1] > np.delete(densities, state - 1).max() + 1e-9 * rho0:
        raise DoesNotExist(f"in this field state {state} does not keep the majority")
    return densities
