"""Finds a stripe from nothing, and follows it through changes of its parameters.

A plain NoStripe says that there is none. Whatever fails on the way there is a StripeNotFound.
"""

import dataclasses
import math
from contextlib import suppress
from typing import Any

import numpy as np

from apm_fem.errors import InputError, NoStripe, StripeNotFound
from apm_fem.fem.stripes.estimate import estimate, onset_of_stripes
from apm_fem.fem.stripes.line import Line
from apm_fem.fem.stripes.newton import converged, relaxed, resolved
from apm_fem.fem.stripes.stripe import Stripe
from apm_fem.fem.stripes.walk import walk
from apm_fem.model.parameters import Model, ordered_densities
from apm_fem.theory.existence import DoesNotExist
from apm_fem.theory.onsets import critical_temperature

_ROOMY_PERIOD = 45  # in widths of a front


def find_stripe(model: Model, kind: str, period: float, density: float) -> Stripe:
    """The one of this period and mean density."""
    roomy = _half_liquid(model, kind, period)
    try:
        fitted = with_period(roomy, period)
    except NoStripe:
        # A period that is too short for half liquid may still hold another share.
        return with_period(with_density(roomy, density), period, density)
    return with_density(fitted, density)


def first_stripe(model: Model, kind: str, period: float | None = None) -> Stripe:
    """One that is half liquid, at whatever mean density that takes."""
    stripe = _half_liquid(model, kind, period)
    return with_period(stripe, period) if period else stripe


def with_period(stripe: Stripe, period: float, density: float | None = None) -> Stripe:
    """At that mean density, or else at the same liquid fraction."""

    def step(current: Stripe, logarithm: float) -> Stripe:
        return resolved(current.resized(math.exp(logarithm), current.liquid_fraction), density)

    start = math.log(stripe.line.period), stripe
    return walk(start, math.log(period), step, 0.7, lambda x: f"period = {math.exp(x):.4g}")


def with_density(stripe: Stripe, density: float) -> Stripe:
    gas, liquid = stripe.extremes
    if liquid - gas < 1e-6 * stripe.contrast:
        raise NoStripe(
            f"without self-propulsion a front stands still only at the density {gas:.7g}"
        )

    def step(current: Stripe, mean: float) -> Stripe:
        fraction = current.liquid_fraction + (mean - current.mean) / (liquid - gas)
        return resolved(current.resized(current.line.period, fraction), mean)

    digits = 3 + max(round(math.log10(liquid / (liquid - gas))), 1)
    stride = (liquid - gas) / 8
    try:
        return walk(
            (stripe.mean, stripe), density, step, stride, lambda x: f"rho0 = {x:.{digits}g}"
        )
    except NoStripe as failure:
        coexisting = f"gas and liquid coexist at about {gas:.{digits}g} and {liquid:.{digits}g}"
        if not isinstance(failure, StripeNotFound):
            raise NoStripe(f"{coexisting}, and {failure.cause}") from None
        if stripe.has_plateaus and not gas < density < liquid:
            raise NoStripe(f"{coexisting}, and rho0 is not between them") from None
        raise StripeNotFound(f"{coexisting}, but {failure.cause}") from None


def follow(stripe: Stripe, name: str, value: float, density: float | None) -> Stripe:
    """To another "epsilon", "velocity" or "beta": at that mean density and its period, or else half
    liquid, with a period that grows with its fronts."""

    def model_at(at: float) -> Model:
        change: dict[str, Any] = {name: at}
        return dataclasses.replace(stripe.model, **change)

    def step(current: Stripe, at: float) -> Stripe:
        model = model_at(at)
        before, after = estimate(current.model, stripe.kind), estimate(model, stripe.kind)
        speed = current.speed * after.speed / (before.speed or 1)
        guess = dataclasses.replace(current, model=model, speed=speed)
        if density is None:
            # Densities and lengths both diverge at T_c, each at a pace that depends on q and the law.
            growth = after.dense * after.M / (before.dense * before.M)
            field = after.onset / model.q + (current.field - before.onset / model.q) * growth
            line = Line(current.line.lengths * after.width / before.width)
            guess = dataclasses.replace(guess, line=line, field=field)
        return resolved(guess, density)

    onset_of_stripes(model_at(value), stripe.kind)
    start = getattr(stripe.model, name)
    longest = (stripe.model.q - 1 if name == "epsilon" else max(start, value)) / 10
    return walk((start, stripe), value, step, longest, lambda x: f"{name} = {x:.4g}")


def refined(stripe: Stripe, density: float | None, tolerance: float) -> tuple[Stripe, float]:
    """A finer stripe, and an error estimate: how much its last halving of h changed it."""
    for _ in range(4):
        finer = converged(stripe.on(stripe.line.halved()), density)
        before, after = (np.array([*s.extremes, s.speed]) for s in (stripe, finer))
        stripe, error = finer, float(np.abs(after - before).max())
        if error <= tolerance:
            return stripe, max(error, 1e-13)
    raise StripeNotFound(f"its error, {error:.1g}, does not fall below the tolerance")


def _half_liquid(model: Model, kind: str, period: float | None) -> Stripe:
    """With room for both plateaus: in the period asked for, if that is about right."""
    onset_of_stripes(model, kind)
    try:
        return _from_estimate(model, kind, period)
    except StripeNotFound as failure:
        cause = failure.cause
    for easier in _easier_models(model):
        # The end of a branch on this detour proves nothing of the stripe that is asked for.
        try:
            stripe = _from_estimate(easier, kind, None)
            for name in ("epsilon", "velocity", "beta"):
                if getattr(easier, name) != getattr(model, name):
                    stripe = follow(stripe, name, getattr(model, name), None)
            return stripe
        except NoStripe as failure:
            cause = f"on the way from easier parameters, {failure.cause}"
    raise StripeNotFound(cause)


def _from_estimate(model: Model, kind: str, period: float | None) -> Stripe:
    rough = estimate(model, kind)
    roomy = _ROOMY_PERIOD * rough.width
    line = Line(np.full(24, (period if period and 0.6 < period / roomy < 1.2 else roomy) / 24))
    depth = -np.cos(2 * np.pi * line.positions / line.period) * line.period / (2 * np.pi)
    inside = (1 + np.tanh(depth / rough.width))[:, None] / 2
    liquid = ordered_densities(model.q, rough.dense, rough.dense * rough.M)
    gas = 2 * rough.onset**2 / (rough.onset + rough.dense) / model.q
    guess = Stripe(model, kind, line, inside * liquid + (1 - inside) * gas, rough.speed)
    return relaxed(guess, rough.rate)


def _easier_models(model: Model) -> list[Model]:
    """Stripes are easiest to find at a moderate self-propulsion, well below T_c."""
    unit = math.sqrt(model.gamma * model.D)
    moderate = dataclasses.replace(
        model,
        epsilon=(model.q - 1) / 2 * min(unit / model.D, 1),
        velocity=None if model.velocity is None else unit,
    )
    models = [moderate]
    with suppress(DoesNotExist, InputError, ZeroDivisionError):
        models.append(dataclasses.replace(moderate, beta=1.4 / critical_temperature(model)))
    is_near_critical = models[-1].beta > model.beta
    return [easier for easier in models[:: -1 if is_near_critical else 1] if easier != model]
