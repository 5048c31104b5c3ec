"""The parameter along which stripes are followed, in the user's own units."""

from typing import TYPE_CHECKING

from apm_fem.errors import InputError, require
from apm_fem.model.parameters import Model
from apm_fem.studies.stripes.interface import PhaseDiagramSettings, StripeSettings
from apm_fem.theory.existence import DoesNotExist
from apm_fem.theory.onsets import critical_temperature

if TYPE_CHECKING:
    from apm_fem.fem.stripes.stripe import Stripe


class Axis:
    """`name` is "epsilon", rescaled if q is infinite, or "T"."""

    def __init__(self, name: str, case: StripeSettings | PhaseDiagramSettings) -> None:
        self.name, self._case = name, case
        self._epsilon_unit = case.states - 1 if case.angles else 1

    def usual_range(self) -> tuple[float, float]:
        model = self._case.model()
        if self.name == "epsilon":
            return 0.0, (model.q - 1) / self._epsilon_unit
        try:
            critical = critical_temperature(model)
        except DoesNotExist as reason:
            raise InputError(f"The usual range of T lies below T_c, but {reason}.") from None
        require(critical, "At J = 0 the temperature changes nothing.")
        return 0.45 * critical, 0.97 * critical

    def model_at(self, value: float) -> Model:
        if self.name == "epsilon":
            return self._case.changed(epsilon=value).model()
        require(value > 0, "T must be above 0.")
        return self._case.changed(beta=1 / value).model()

    def value_of(self, model: Model) -> float:
        return model.epsilon / self._epsilon_unit if self.name == "epsilon" else 1 / model.beta

    def follow(self, stripe: "Stripe", value: float, density: float | None) -> "Stripe":
        from apm_fem.fem.stripes.continuation import follow

        name = "epsilon" if self.name == "epsilon" else "beta"
        return follow(stripe, name, getattr(self.model_at(value), name), density)

    def growth_rate(self, stripe: "Stripe") -> float:
        from apm_fem.fem.stripes.undulations import fastest_undulation

        return fastest_undulation(stripe, self._case.length)[0]

    def threshold(self, one: "Stripe", other: "Stripe", density: float | None) -> float:
        """Where the growth rate vanishes, between two stripes at which its signs differ."""
        from scipy.optimize import brentq

        ends = {self.value_of(stripe.model): stripe for stripe in (one, other)}

        def rate(value: float) -> float:
            return self.growth_rate(ends.get(value) or self.follow(one, value, density))

        return round(brentq(rate, *ends, xtol=2e-4), 4)
