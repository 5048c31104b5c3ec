"""The time loop. It knows neither the solver nor what watches it."""

import math
from collections.abc import Callable, Sequence
from typing import Protocol


class Stepper(Protocol):
    @property
    def t(self) -> float: ...

    def step(self, toward: float) -> None: ...


class Observer(Protocol):
    def next_time(self) -> float:
        """When it next wants to see the field; infinity if never again."""

    def observe(self, t: float) -> str | None:
        """Look at the field at `t`. A returned reason ends the run."""


def integrate(
    stepper: Stepper, observer: Observer, between_steps: Sequence[Callable[[], str | None]] = ()
) -> str:
    """Step until the observer has seen all it wants, or something gives a reason to stop."""
    while (due := observer.next_time()) < math.inf:
        if stepper.t >= due * (1 - 1e-11):
            reason = observer.observe(due)
        else:
            reason = next(filter(None, (hook() for hook in between_steps)), None)
            if reason is None:
                stepper.step(toward=due)
        if reason:
            return reason
    return "tmax"


def next_multiple(t: float, interval: float) -> float:
    """The first multiple of `interval` after `t`, without the rounding noise of the product."""
    return float(f"{(math.floor(t / interval + 1e-8) + 1) * interval:.15g}")


def is_multiple(t: float, interval: float) -> bool:
    return abs(t / interval - round(t / interval)) < 1e-8
