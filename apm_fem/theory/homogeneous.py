"""The gas and the ordered states.

An ordered state of magnetisation M = m / rho needs K = 0 between its majority and minority. Every
flip law has K = K0(M) - r / rho there, so the density is explicit in M. K0 peaks at the fold.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.errors import require
from apm_fem.model.flips import FLIP_LAWS
from apm_fem.model.parameters import Model, ordered_densities

PHASES = ("gas", "liquid", "lower")


class DoesNotExist(ValueError):
    """The quantity asked for does not exist at these parameters."""


def or_none(function: Callable[..., Any], *arguments: Any) -> float | None:
    try:
        return float(function(*arguments))
    except DoesNotExist:
        return None


def magnetisation(model: Model, rho0: float, phase: str = "liquid") -> float:
    """M = m / rho of the "gas", the "liquid", or the "lower" ordered branch."""
    require(phase in PHASES, f"phase = {phase!r}, but it must be one of {', '.join(PHASES)}.")
    require(0 < rho0 < math.inf, f"rho0 = {rho0}, but it must be finite and above 0.")
    if phase == "gas":
        return 0.0
    branches = model.flips.ordered_magnetisations(rho0)
    if branches is None:
        raise DoesNotExist(f"no ordered state exists below rho_* = {rho_star(model):.6g}")
    return branches[phase == "lower"]


def state_densities(model: Model, rho0: float, phase: str, state: int = 1) -> Floats:
    return ordered_densities(model.q, rho0, rho0 * magnetisation(model, rho0, phase), state)


def rho_star(model: Model) -> float:
    """The least density at which an ordered state exists."""
    peak = balance(model, model.flips.fold)
    if peak <= 0:
        raise DoesNotExist(
            f"no ordered state exists at or above T_c = {critical_temperature(model):.6g}"
        )
    return model.r / peak


def gas_spinodal(model: Model) -> float:
    """The density above which the gas is unstable."""
    if balance(model, 0.0) <= 0:
        raise DoesNotExist("the gas is stable at every density, because beta J <= 1/2")
    return model.r / balance(model, 0.0)


def critical_temperature(model: Model) -> float:
    """T_c = 1 / beta_c, above which there is no ordered state at any density."""

    def peak(beta_J: float) -> float:
        law = FLIP_LAWS[model.flip_law](model.q, beta_J, 0.0)
        return law.balance(law.fold, 1.0)

    return model.J / root(peak, 1e-3, 0.51)


def critical_temperature_limit(model: Model) -> float:
    """T_c as q tends to infinity."""
    if model.flip_law != "paper":
        raise DoesNotExist("with this flip law T_c grows without bound with q")
    return model.J / (1 - math.sqrt(5 / 8))


def balance(model: Model, M: Any) -> Any:
    """K0(M)."""
    return mean_field(model).flips.balance(M, 1.0)


def mean_field(model: Model) -> Model:
    return dataclasses.replace(model, r=0.0)


def decays(jacobian: Floats) -> bool:
    """Whether all uniform perturbations at a fixed total density do."""
    # Subtracting a matrix of ones moves the conserved mode from 0 to -q, and leaves the rest.
    return bool(np.linalg.eigvals(jacobian - 1).real.max() < -1e-14)


def root(function: Callable[[float], float], low: float, high: float) -> float:
    from scipy.optimize import brentq

    return float(brentq(function, low, high, xtol=1e-15, rtol=1e-14))
