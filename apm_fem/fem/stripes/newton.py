"""This module solves for a stripe and its speed by Newton's method.

A phase condition fixes the translation. The equations conserve mass, so one of them is redundant
and makes room for a second condition: either the mean `density`, or, if that is None, that each
front stays in place. A uniform source, which is zero at the solution, closes the system.
"""

import dataclasses
import math

import numpy as np

from apm_fem.errors import InputError, StripeNotFound
from apm_fem.fem.stripes.line import StaticCondensation
from apm_fem.fem.stripes.stripe import Stripe

_MAX_ELEMENTS = 400
MESH_TOLERANCE = 1e-6
"""This error indicator, relative to the stripe's scale, gives results to about seven digits."""


@np.errstate(all="ignore")  # An iterate that overflows is rejected by its change.
def newton_step(
    stripe: Stripe, density: float | None, dt: float = math.inf
) -> tuple[Stripe, float]:
    """Return the next iterate and its relative change. A finite `dt` gives an implicit time step."""
    model, line, densities, q = stripe.model, stripe.line, stripe.densities, stripe.model.q
    mass, stiffness, propulsion = line.matrices
    gradient, weights = propulsion @ densities, np.repeat(line.weights, q)
    try:
        flips, slopes = model.flip_term(densities), model.flip_jacobian(densities)
    except InputError as refusal:
        raise StripeNotFound(f"it leaves the range of the law ({refusal})") from None
    residual = stripe.diffusion * (stiffness @ densities) + stripe.drift * gradient - mass @ flips
    jacobian = line.blocks(stripe.diffusion, stripe.drift, np.eye(q) / dt - slopes)
    if density is None:
        behind = np.repeat(line.positions < sum(stripe.fronts) / 2, q)
        conditions, gap = [gradient.ravel() * behind, gradient.ravel() * ~behind], 0.0
    else:
        conditions, gap = [gradient.ravel(), weights / line.period], density - stripe.mean
    # Each element takes the new rows' and columns' entries for all its nodes but the last.
    system, count = np.pad(jacobian, [(0, 0), (0, 2), (0, 2)]), len(jacobian)
    system[:, : -q - 2, -2:] = np.column_stack([-gradient.ravel(), weights]).reshape(count, -1, 2)
    system[:, -2:, : -q - 2] = 1e-3 * np.reshape(conditions, (2, count, -1)).swapaxes(0, 1)
    try:
        factors = StaticCondensation(system, q, global_unknowns=2)
    except (RuntimeError, np.linalg.LinAlgError):
        raise StripeNotFound("its equations are singular") from None
    update = factors.solve(np.r_[-residual.ravel(), 0, 1e-3 * gap])
    new = densities + update[:-2].reshape(densities.shape)
    change = float(np.abs(update[:-2]).max() / stripe.scale)
    if not new.sum(axis=1).min() > 0:
        change = math.inf
    return dataclasses.replace(
        stripe, densities=new, speed=stripe.speed + float(update[-2])
    ), change


def converged(stripe: Stripe, density: float | None, tolerance: float = 1e-7) -> Stripe:
    """Return the solution on the stripe's own mesh, once the last change is below `tolerance`.

    Convergence is quadratic, so the error is far below that change.
    """
    last, contrast = 0.5, stripe.contrast
    for iteration in range(12):
        stripe, change = newton_step(stripe, density)
        _require_contrast(stripe, contrast)
        if change < tolerance:
            _ = stripe.fronts  # This raises if there are several stripes, which is a solution too.
            return stripe
        if not change < last * (2 if iteration < 2 else 1):
            break
        last = change
    raise StripeNotFound("Newton's method does not converge")


def remeshed(stripe: Stripe, tolerance: float) -> Stripe:
    """Return the stripe on a mesh adapted to it, with the liquid in the middle."""
    line = stripe.line
    shift = sum(stripe.fronts) / 2 - line.period / 2
    if abs(shift) > 0.1 * (1 - stripe.liquid_fraction) * line.period:
        stripe = stripe.on(line := line.rotated(shift), shift)
    adapted = line.adapted(stripe.densities / stripe.scale, tolerance)
    if len(adapted.lengths) > _MAX_ELEMENTS or adapted.lengths.min() < 1e-7 * line.period:
        raise StripeNotFound("its fronts are too sharp to resolve")
    return stripe.on(adapted)


def resolved(stripe: Stripe, density: float | None, tolerance: float = MESH_TOLERANCE) -> Stripe:
    """Return the solution on a mesh that resolves it, by solving and remeshing in turn."""
    for _ in range(10):
        stripe = converged(stripe, density, 1e-5)
        is_smooth = (
            stripe.line.error_indicator(stripe.densities).max() < 10 * tolerance * stripe.scale
        )
        stripe = remeshed(stripe, tolerance)
        if is_smooth:
            return converged(stripe, density)
    raise StripeNotFound("its fronts are too sharp to resolve")


def relaxed(stripe: Stripe, rate: float) -> Stripe:
    """Return the solution from a rough guess, by pseudo-transient continuation with fixed fronts.

    `rate` is roughly that at which the stripe's order relaxes, and sets the first time step.
    """
    dt, contrast = 0.1 / rate, stripe.contrast
    for _ in range(150):
        new, change = newton_step(stripe, None, dt)
        if change > 0.15:
            dt /= 4
            continue
        _require_contrast(new, contrast)
        stripe = remeshed(new, 1e-4)
        if change < 0.01 and dt * rate > 1e3:
            return resolved(stripe, None)
        dt *= min(0.06 / (change + 1e-9), 3)
    raise StripeNotFound("its profile does not settle")


def _require_contrast(stripe: Stripe, earlier: float) -> None:
    """Reject an iterate that has become homogeneous, since that solves the equations too."""
    if stripe.contrast < 0.02 * earlier:
        raise StripeNotFound("it fell onto a homogeneous state")
