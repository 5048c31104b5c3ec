"""This module tells from the homogeneous theory whether a stripe can exist, and its rough scales."""

import math
from typing import NamedTuple

import numpy as np

from apm_fem.errors import DoesNotExist, NoStripe, StripeNotFound, require
from apm_fem.model.hopping import hopping_of
from apm_fem.model.parameters import Model, has_field
from apm_fem.theory.onsets import ordering_rate_of, rho_star

_MAGNETISATIONS = np.geomspace(1e-7, 10, 600)


class StripeScales(NamedTuple):
    """The `StripeScales` describe a stripe roughly, for a first guess.

    `onset` is rho_*, and `M` the liquid's magnetisation per particle. The fronts have the given
    `width` and `speed`, and order relaxes at about `rate`.
    """

    onset: float
    liquid_density: float
    M: float
    width: float
    rate: float
    speed: float


def require_stripe_model(model: Model) -> None:
    for name, is_given in [
        ("a field", has_field(model)),
        ("restricted hopping", hopping_of(model)),
    ]:
        require(
            not is_given,
            f"Stationary stripes are not computed with {name}. "
            "Let one form in time instead, with `run --init band` or `--init lane`.",
        )


def onset_of_stripes(model: Model, kind: str) -> float:
    """Return the density rho_* at which order sets in, or raise NoStripe if theory forbids stripes."""
    require_stripe_model(model)
    balance = ordering_rate_of(model)
    try:
        onset = rho_star(model)
    except DoesNotExist as reason:
        raise (StripeNotFound if balance.limit_text else NoStripe)(str(reason)) from None
    if not model.gamma or not (model.D or model.speed):
        raise NoStripe("gas and liquid coexist only if particles both move and flip")
    if balance.is_scale_free:
        raise NoStripe(
            "gas and liquid coexist only if the flips depend on the density, which at r = 0 they "
            "do not"
        )
    if not onset:
        raise StripeNotFound("the search starts from rho_*, but this law orders at any low density")
    if not model.D:
        raise StripeNotFound("without diffusion its fronts are too sharp to resolve")
    if model.q == 2 and (kind == "lane" or not model.speed) and _is_continuous(model, onset):
        raise NoStripe(
            "at q = 2 gas and liquid coexist only in a band, with self-propulsion: else the density "
            "is uniform, and order sets in continuously"
        )
    return onset


def estimate(model: Model, kind: str) -> StripeScales:
    """Return the scales of a stripe whose density follows its order as rho_* (1 + slope M).

    Across a lane the slope is the anisotropy of diffusion. Across a band it is v over the band's
    speed, which depends on the fronts' width, and that again on the slope.
    """
    onset = onset_of_stripes(model, kind)
    bias = model.epsilon / (model.q - 1) if model.q > 2 else 0.0
    min_slope = 1e-4 if _is_continuous(model, onset) else 0.2
    slope = 1.0 if kind == "band" else max(bias, min_slope)
    for _ in range(5 if kind == "band" else 1):
        found = _at_slope(model, onset, slope)
        slope = math.sqrt(slope * max(model.speed / found.speed, bias, min_slope))
    return found if kind == "band" else found._replace(speed=0.0)


def _is_continuous(model: Model, onset: float) -> bool:
    """Return whether the gas turns unstable at the density where the liquid appears."""
    return bool(ordering_rate_of(model)(0.0, onset) > -1e-9)


def _at_slope(model: Model, onset: float, slope: float) -> StripeScales:
    densities = np.minimum(
        onset * (1 + slope * _MAGNETISATIONS), ordering_rate_of(model).densities[-1]
    )
    balances = ordering_rate_of(model)(_MAGNETISATIONS, densities)
    ends = np.flatnonzero((balances[:-1] > 0) & (balances[1:] <= 0))
    if not len(ends):
        if slope < 1e-3:
            raise StripeNotFound("there is no liquid just above rho_* to start from")
        return _at_slope(model, onset, slope / 2)
    last = ends[_MAGNETISATIONS[ends] < 1.1].max(initial=ends[0])
    M = float(np.interp(0, balances[[last + 1, last]], _MAGNETISATIONS[[last + 1, last]]))
    rate = model.q * model.gamma * min(float(np.nanmax(balances[: last + 1])), 0.2)
    diffusion = max(model.q / 4, 1) * model.D
    speed = math.hypot(model.speed, math.sqrt(diffusion * rate))
    return StripeScales(onset, onset * (1 + slope * M), M, math.sqrt(diffusion / rate), rate, speed)
