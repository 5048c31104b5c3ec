"""A stripe's profile, and what is measured on it."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.domain.initial_states import stripe_normal
from apm_fem.errors import StripeNotFound
from apm_fem.fem.stripes.line import Line
from apm_fem.model.parameters import Model, magnetisations
from apm_fem.model.traps import model_warnings


@dataclass(frozen=True, eq=False)
class Stripe:
    """State densities across a band or a lane whose liquid, in the middle, moves along x."""

    model: Model
    kind: str
    line: Line
    field: Floats
    speed: float

    @property
    def normal(self) -> Floats:
        return stripe_normal(self.kind, self.model, 1)

    @property
    def diffusion(self) -> Floats:
        return self.normal @ self.model.diffusion_tensors @ self.normal

    @property
    def drift(self) -> Floats:
        """Each state's velocity across the stripe, in its frame."""
        return self.model.velocities @ self.normal - self.speed

    @cached_property
    def total(self) -> Floats:
        return self.field.sum(axis=1)

    @property
    def mean(self) -> float:
        return float(self.line.weights @ self.total / self.line.period)

    @property
    def extremes(self) -> tuple[float, float]:
        return -self.line.greatest(-self.total), self.line.greatest(self.total)

    @cached_property
    def order(self) -> Floats:
        """The magnetisation m_1."""
        return magnetisations(self.field)[:, 0]

    @cached_property
    def contrast(self) -> float:
        """The range of the magnetisation."""
        return float(np.ptp(self.order))

    @property
    def scale(self) -> float:
        """What errors are measured against. Near a continuous onset a stripe is a faint ripple."""
        return min(self.contrast, self.mean)

    @cached_property
    def fronts(self) -> tuple[float, float]:
        """Where the magnetisation rises through half its range, and where it falls again."""
        excess = self.order - (self.order.max() + self.order.min()) / 2
        crossings = np.flatnonzero(np.diff(excess > 0))
        if len(crossings) != 2 or excess[0] > 0:
            raise StripeNotFound("it broke up into several")
        x = self.line.positions
        rear, head = (
            x[i] - excess[i] * (x[i + 1] - x[i]) / (excess[i + 1] - excess[i]) for i in crossings
        )
        return float(rear), float(head)

    @property
    def liquid_fraction(self) -> float:
        return (self.fronts[1] - self.fronts[0]) / self.line.period

    @property
    def plateaus(self) -> tuple[float, float]:
        """The densities in the middle of the gas and of the liquid."""
        centre = sum(self.fronts) / 2
        gas, liquid = self.line.evaluate(
            self.total, np.array([centre + self.line.period / 2, centre])
        )
        return float(gas), float(liquid)

    @property
    def has_plateaus(self) -> bool:
        """Whether the period is long enough for gas and liquid to be flat."""
        (rear, head), period = self.fronts, self.line.period
        offsets = np.linspace(-0.1, 0.1, 5)
        middles = [
            (rear + head) / 2 + offsets * (head - rear),
            (rear + head + period) / 2 + offsets * (period - head + rear),
        ]
        flatness = max(np.ptp(self.line.evaluate(self.total, middle)) for middle in middles)
        return bool(flatness < 0.01 * np.ptp(self.total))

    @property
    def warnings(self) -> dict[str, str]:
        """Each under its topic."""
        found = model_warnings(self.model, *self.extremes, with_field=False)
        # Less than this is the error of the mesh, on a state that is all but empty.
        if self.field.min() < -1e-5 * self.mean:
            found["negative"] = (
                f"A state's density is negative in the {self.kind} ({self.field.min():.3g}). The flip "
                "law orders beyond M = 1, as the paper's does at low temperature and high density."
            )
        return found

    def on(self, line: Line, shift: float = 0.0) -> "Stripe":
        """On another mesh of the same period."""
        return dataclasses.replace(
            self, line=line, field=self.line.evaluate(self.field, line.positions + shift)
        )

    def resized(self, period: float, liquid_fraction: float) -> "Stripe":
        """A guess with longer or shorter plateaus, and its fronts as they were."""
        lengths = self.line.lengths.copy()
        centres = self.line.edges[:-1] + lengths / 2
        rear, head = self.fronts
        in_liquid = (centres > rear) & (centres < head)
        more_liquid = period * liquid_fraction - (head - rear)
        for part, extra in [
            (in_liquid, more_liquid),
            (~in_liquid, period - self.line.period - more_liquid),
        ]:
            depth = np.minimum(np.abs(centres - rear), np.abs(centres - head))[part]
            share = lengths[part] * depth**2
            lengths[part] += extra * share / share.sum() if part.any() else 0
        if lengths.min() <= 0 or not np.isclose(lengths.sum(), period):
            raise StripeNotFound("its fronts meet")
        return dataclasses.replace(self, line=Line(lengths))
