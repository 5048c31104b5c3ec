"""Finds a stripe from nothing, and follows it through changes of its parameters."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from apm_fem.errors import NoStripe
from apm_fem.fem.stripes.line import Line
from apm_fem.fem.stripes.newton import converged, relaxed, resolved
from apm_fem.fem.stripes.stripe import Stripe
from apm_fem.model.parameters import Model, ordered_densities
from apm_fem.theory.balance import balance_of
from apm_fem.theory.homogeneous import (
    DoesNotExist,
    critical_temperature,
    magnetisation,
    rho_star,
)


def front_width(model: Model) -> float:
    """A rough one. It diverges at T_c."""
    return math.sqrt(
        model.q * model.D / 4 / (model.gamma * model.q * min(balance_of(model).highest, 0.5))
    )


def first_stripe(model: Model, kind: str, period: float | None = None) -> Stripe:
    """One that is half liquid, at whatever mean density that takes."""
    try:
        onset = rho_star(model)
    except DoesNotExist as reason:
        raise NoStripe(str(reason)) from None
    if not (onset and model.D and model.gamma):
        raise NoStripe("gas and liquid coexist only if r, D and gamma are all above 0")
    width = front_width(model)
    line = Line(np.full(24, min(period or math.inf, 80 * width) / 24))
    inside = (
        1 - np.tanh(np.cos(2 * np.pi * line.positions / line.period) * line.period / (12 * width))
    ) / 2
    speed = model.speed if kind == "band" else 0.0

    def attempt(contrast: float) -> Stripe:
        dense = onset * (1.1 + contrast)
        liquid = ordered_densities(model.q, dense, dense * magnetisation(model, dense))
        field = (
            np.outer(inside, liquid) + (1 - inside[:, None]) * onset / (1 + contrast / 2) / model.q
        )
        return relaxed(Stripe(model, kind, line, field, speed))

    bias, critical = model.epsilon / (model.q - 1), 1 / critical_temperature(model)
    try:
        stripe = attempt(bias)
    except NoStripe:
        # Stripes are easiest to find at a moderate self-propulsion, well below T_c.
        easier = dataclasses.replace(
            model, epsilon=(model.q - 1) / 2, beta=max(model.beta, 1.4 * critical)
        )
        if easier == model:
            raise
        stripe = follow(first_stripe(easier, kind), "epsilon", model.epsilon, None)
        stripe = follow(stripe, "beta", model.beta, None)
    return with_period(stripe, period) if period else stripe


def with_period(stripe: Stripe, period: float) -> Stripe:
    """At the same liquid fraction."""

    def step(current: Stripe, logarithm: float) -> Stripe:
        return resolved(current.resized(math.exp(logarithm), stripe.liquid_fraction), None)

    return _walk(
        stripe, math.log(stripe.line.period), math.log(period), step, 0.7, "period", math.exp
    )


def with_density(stripe: Stripe, density: float) -> Stripe:
    gas, liquid = stripe.extremes
    if liquid - gas < 1e-6 * liquid:
        raise NoStripe(
            f"without self-propulsion a front stands still only at the density {gas:.7g}"
        )

    def step(current: Stripe, mean: float) -> Stripe:
        fraction = current.liquid_fraction + (mean - current.mean) / (liquid - gas)
        return resolved(current.resized(current.line.period, fraction), mean)

    try:
        return _walk(stripe, stripe.mean, density, step, (liquid - gas) / 8, "rho0")
    except NoStripe as reason:
        raise NoStripe(
            f"gas and liquid coexist at about {gas:.4g} and {liquid:.4g}, and {reason.cause}"
        ) from None


def follow(stripe: Stripe, name: str, value: float, density: float | None) -> Stripe:
    """To another "epsilon" or "beta": at that mean density and its period, or else half liquid,
    with a period that grows with its fronts."""

    def step(current: Stripe, at: float) -> Stripe:
        change: dict[str, Any] = {name: at}
        model = dataclasses.replace(current.model, **change)
        try:
            onset = rho_star(model)
        except DoesNotExist as reason:
            raise NoStripe(str(reason)) from None
        guess = dataclasses.replace(
            current, model=model, speed=current.speed * model.speed / (current.model.speed or 1)
        )
        if density is None:
            # Densities and lengths both diverge at T_c.
            line = Line(current.line.lengths * front_width(model) / front_width(current.model))
            guess = dataclasses.replace(
                guess, line=line, field=current.field * onset / rho_star(current.model)
            )
        return resolved(guess, density)

    start = getattr(stripe.model, name)
    return _walk(
        stripe,
        start,
        value,
        step,
        (stripe.model.q - 1) / 10 if name == "epsilon" else start / 10,
        name,
    )


def refined(stripe: Stripe, density: float | None, tolerance: float) -> tuple[Stripe, float]:
    """A finer stripe, and an error estimate: how much its last halving of h changed it."""
    for _ in range(4):
        finer = converged(stripe.on(stripe.line.halved()), density)
        before, after = (np.array([*s.extremes, s.speed]) for s in (stripe, finer))
        stripe, error = finer, float(np.abs(after - before).max())
        if error <= tolerance:
            return stripe, max(error, 1e-13)
    raise NoStripe(f"its error, {error:.1g}, does not fall below the tolerance")


def _walk(
    stripe: Stripe,
    at: float,
    end: float,
    step: Callable[[Stripe, float], Stripe],
    longest: float,
    name: str,
    shown: Callable[[float], float] = float,
) -> Stripe:
    stride = longest
    while not math.isclose(at, end, rel_tol=1e-13):
        there = end if abs(end - at) <= stride else at + math.copysign(stride, end - at)
        try:
            stripe, at, stride = step(stripe, there), there, min(1.5 * stride, longest)
        except NoStripe as reason:
            stride = abs(there - at) / 2
            if stride < longest / 200:
                raise NoStripe(
                    f"the branch ends near {name} = {shown(at):.4g}, where {reason.cause}"
                ) from None
    return stripe
