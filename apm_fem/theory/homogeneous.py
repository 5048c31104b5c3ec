"""The gas and the ordered states, and the densities and temperatures at which they appear."""

import dataclasses
import math
from functools import lru_cache

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.errors import InputError, require
from apm_fem.model.flips import CubicFlips, ExponentialFlips
from apm_fem.model.parameters import Model, magnetisations, ordered_densities
from apm_fem.theory.balance import NOISE, Balance, balance_of
from apm_fem.theory.existence import DoesNotExist, or_none
from apm_fem.theory.fields import continued, has_field, settled, uniform_rates
from apm_fem.theory.roots import ranges_text, root

PHASES = ("gas", "liquid", "lower")
_COUPLINGS = [0.0, *np.geomspace(0.02, 50, 20)]  # the beta J that bracket T_c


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


def rho_star(model: Model) -> float:
    """The least density at which an ordered state exists."""
    require_no_field(model)
    if ranges := balance_of(model).ordered_ranges:
        return ranges[0][0]
    raise DoesNotExist(_why_no_order(model))


def gas_spinodal(model: Model) -> float:
    """The density above which the gas orders by itself."""
    require_no_field(model)
    if ranges := balance_of(model).unstable_gas_ranges:
        return ranges[0][0]
    raise DoesNotExist("the flips keep the gas stable at every density")


@lru_cache(maxsize=16)
def critical_temperature(model: Model) -> float:
    """T_c = 1 / beta_c, above which there is no ordered state at any density."""
    require_no_field(model)

    def highest(beta_J: float) -> float:
        return balance_of(dataclasses.replace(model, beta=beta_J, J=1.0)).highest - NOISE

    couplings: list[float] = []
    heights = []
    for beta_J in sorted({*_COUPLINGS, model.beta * model.J}):
        try:
            heights.append(highest(beta_J))
        except (InputError, ArithmeticError) as refusal:
            if beta_J == 0:  # a law may divide by it
                continue
            if len(couplings) < 2:
                raise DoesNotExist(f"the law serves no other temperature ({refusal})") from None
            break
        couplings.append(beta_J)
        if heights[-1] > 0:
            break
    if not heights[-1] > 0:
        raise DoesNotExist(f"the law has no ordered state up to beta J = {couplings[-1]:.3g}")
    if len(heights) == 1:
        raise DoesNotExist(f"the law has an ordered state even at beta J = {couplings[0]:.3g}")
    ends, values = np.array(couplings[-2:])[:, None], np.array(heights[-2:])[:, None]
    return model.J / float(root(lambda x: np.array([highest(float(x[0]))]), ends, values)[0])


def critical_temperature_limit(model: Model) -> float:
    """T_c as q tends to infinity."""
    require_no_field(model)
    if type(model.flips) is ExponentialFlips:
        raise DoesNotExist("with this flip law T_c grows without bound with q")
    if type(model.flips) is not CubicFlips:
        raise DoesNotExist("the limit is known only for the paper's flip law")
    return model.J / (1 - math.sqrt(5 / 8))


def require_no_field(model: Model) -> None:
    if has_field(model):
        raise DoesNotExist("a field polarises the gas too, so order has no onset")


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
        raise DoesNotExist(without + _why_no_order(model))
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


def _why_no_order(model: Model) -> str:
    critical = or_none(critical_temperature, model)
    if critical is None or critical * model.beta > 1 + 1e-9:
        return "no ordered state exists at any density at this temperature"
    return f"no ordered state exists at or above T_c = {critical:.6g}"
