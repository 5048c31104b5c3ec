"""The densities and the temperature at which order appears."""

import dataclasses
import math
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache

import numpy as np

from apm_fem.errors import InputError
from apm_fem.model.flips import CubicFlips, ExponentialFlips
from apm_fem.model.parameters import Model, law_of
from apm_fem.theory.balance import DENSITIES, NOISE, Balance, balance_of
from apm_fem.theory.existence import DoesNotExist, or_none
from apm_fem.theory.fields import has_field
from apm_fem.theory.roots import root

_COUPLINGS = [0.0, *np.geomspace(0.02, 50, 20).tolist()]  # the beta J that bracket T_c


def rho_star(model: Model) -> float:
    """The least density at which an ordered state exists."""
    _require_no_field(model)
    if ranges := balance_of(model).ordered_ranges:
        return ranges[0][0]
    raise DoesNotExist(why_no_order(model))


def gas_spinodal(model: Model) -> float:
    """The density above which the gas orders by itself."""
    _require_no_field(model)
    if ranges := balance_of(model).unstable_gas_ranges:
        return ranges[0][0]
    raise DoesNotExist(
        "the flips keep the gas stable at every density" + balance_of(model).limit_text
    )


@lru_cache(maxsize=16)
def critical_temperature(model: Model) -> float:
    """T_c = 1 / beta_c, above which there is no ordered state at any density."""
    _require_no_field(model)

    def balance_at(beta_J: float) -> Balance:
        return balance_of(dataclasses.replace(model, beta=beta_J, J=1.0))

    def at_infinite_density(beta_J: float) -> float:
        return float(balance_at(beta_J).peak(DENSITIES[-1:])[0])

    if law_of(model).searchable_density < math.inf:
        raise DoesNotExist(f"T_c needs every density{balance_of(model).limit_text}")
    own = model.beta * model.J
    # Most laws order first at an infinite density, which is far cheaper to search than all.
    with suppress(DoesNotExist):
        critical = _first_coupling(at_infinite_density, own)
        if balance_at(critical * (1 - 1e-9)).highest < NOISE:
            return model.J / critical
    critical = _first_coupling(lambda beta_J: balance_at(beta_J).highest, own)
    if limit := balance_at(critical).limit_text:
        raise DoesNotExist(f"T_c needs every density{limit}")
    return model.J / critical


def critical_temperature_limit(model: Model) -> float:
    """T_c as q tends to infinity."""
    _require_no_field(model)
    if type(model.flips) is ExponentialFlips:
        raise DoesNotExist("with this flip law T_c grows without bound with q")
    if type(model.flips) is not CubicFlips:
        raise DoesNotExist("the limit is known only for the paper's flip law")
    return model.J / (1 - math.sqrt(5 / 8))


def _require_no_field(model: Model) -> None:
    if has_field(model):
        raise DoesNotExist("a field polarises the gas too, so order has no onset")


def _first_coupling(height: Callable[[float], float], own: float) -> float:
    """The least beta J at which a balance turns positive. `own` is one that the law serves."""
    couplings: list[float] = []
    heights = []
    for beta_J in sorted({*_COUPLINGS, own}):
        try:
            heights.append(height(beta_J) - NOISE)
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
    return float(root(lambda x: np.array([height(float(x[0])) - NOISE]), ends, values, 1e-13)[0])


@lru_cache(maxsize=16)
def why_no_order(model: Model) -> str:
    critical = or_none(critical_temperature, model)
    if critical is None or critical * model.beta > 1 + 1e-9:
        limit = balance_of(model).limit_text
        return f"at this temperature no ordered state exists at any density{limit}"
    return f"no ordered state exists at or above T_c = {critical:.6g}"
