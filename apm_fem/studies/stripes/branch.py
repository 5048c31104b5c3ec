"""One kind of stripe, half liquid, followed both ways from the middle of a phase diagram's range."""

from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from apm_fem.errors import NoStripe, StripeNotFound
from apm_fem.fem.stripes.continuation import first_stripe, refined, with_period
from apm_fem.fem.stripes.estimate import onset_of_stripes
from apm_fem.fem.stripes.stripe import Stripe
from apm_fem.launch.console import Console
from apm_fem.studies.stripes.axis import Axis
from apm_fem.studies.stripes.interface import PhaseDiagramSettings

_MOST_DOUBLINGS = 7


class Point(NamedTuple):
    """`exists` is None where the stripe was not found."""

    gas: float | None = None
    liq: float | None = None
    error: float | None = None
    speed: float | None = None
    period: float | None = None
    growth_rate: float | None = None
    exists: bool | None = None


class Branch(NamedTuple):
    points: list[Point]
    thresholds: list[float]
    notes: list[str]
    warnings: dict[str, str]


def follow_branch(
    case: PhaseDiagramSettings, axis: Axis, kind: str, values: list[float], console: Console
) -> Branch:
    points, middle = [Point(exists=False)] * len(values), len(values) // 2
    stripes: dict[int, Stripe] = {}
    gaps: dict[int, NoStripe] = {}
    ends: dict[int, NoStripe] = {}
    warnings: dict[str, str] = {}
    for done, index in enumerate(sorted(range(len(values)), key=lambda i: abs(i - middle))):
        console.show_progress(done, len(values), f"{kind}s at {axis.name} = {values[index]:.3g}")
        model, inner = axis.model_at(values[index]), index + (1 if index < middle else -1)
        if not (model.epsilon or model.speed):
            continue  # there is only `rho_front`
        try:
            onset_of_stripes(model, kind)
        except NoStripe as reason:
            gaps[index] = reason
            continue
        try:
            if inner in ends:
                raise ends[inner]
            if inner in stripes:
                stripe = axis.follow(stripes[inner], values[index], None)
            else:
                stripe = first_stripe(model, kind)
            stripes[index], points[index] = _measured(stripe, axis, case.tol)
        except StripeNotFound as reason:
            gaps[index] = reason
        except NoStripe as reason:
            gaps[index] = ends[index] = reason
        else:
            for topic, text in stripes[index].warnings.items():
                warnings.setdefault(
                    f"{kind} {topic}", f"At {axis.name} = {values[index]:g}: {text}"
                )
    console.show_progress(len(values), len(values), f"{kind}s done")
    console.close()
    for index, gap in gaps.items():
        points[index] = Point(exists=None if isinstance(gap, StripeNotFound) else False)
    thresholds, notes = [], _notes(f"No {kind} at {axis.name}", values, gaps)
    for i, j in pairwise(range(len(values))):
        if (points[i].growth_rate or 0) * (points[j].growth_rate or 0) < 0:
            try:
                thresholds.append(axis.threshold(stripes[i], stripes[j], None))
            except NoStripe as reason:
                notes.append(
                    f"The {kind}'s threshold between {axis.name} = {values[i]:.4g} and "
                    f"{values[j]:.4g} was not found: {reason.cause}."
                )
    return Branch(points, thresholds, notes, warnings)


def _measured(stripe: Stripe, axis: Axis, tol: float) -> tuple[Stripe, Point]:
    """The period doubles until the plateaus, which are the binodals, no longer change."""
    tolerance = tol * stripe.mean
    for _ in range(_MOST_DOUBLINGS):
        try:
            longer = with_period(stripe, 2 * stripe.line.period)
        except NoStripe as reason:  # There is a stripe, but no binodal.
            raise StripeNotFound(f"as its period grows, {reason.cause}") from None
        change = float(np.abs(np.subtract(longer.plateaus, stripe.plateaus)).max())
        if change < tolerance / 2:
            break
        stripe = longer
    else:
        raise StripeNotFound("its plateaus do not settle as the period grows")
    finer, error = refined(longer, None, tolerance / 2)
    speed, rate = finer.speed if stripe.kind == "band" else 0.0, axis.growth_rate(stripe)
    return stripe, Point(*finer.plateaus, change + error, speed, finer.line.period, rate, True)


def _notes(subject: str, values: list[float], gaps: dict[int, NoStripe]) -> list[str]:
    """One for each run of values that have no stripe for one cause, or where none was found."""

    def verdict(index: int) -> str | None:
        if isinstance(gaps.get(index), StripeNotFound):
            return "not found"
        return gaps[index].cause if index in gaps else None

    notes = []
    for cause, group in groupby(range(len(values)), verdict):
        if cause:
            run = list(group)
            span = " to ".join(dict.fromkeys(f"{values[i]:.4g}" for i in (run[0], run[-1])))
            finding = "was found, though one may exist" if cause == "not found" else "exists"
            notes.append(f"{subject} = {span} {finding}: {gaps[run[0]].cause}.")
    return notes
