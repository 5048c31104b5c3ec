"""A flip law as a formula, which is what the solvers and the theory evaluate."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from apm_fem.errors import InputError
from apm_fem.model.flips.law import FlipLaw, secant
from apm_fem.model.formulas.formula import Formula
from apm_fem.model.formulas.tracing import refusal, trace

ARGUMENTS = {"coupling": ("own", "other", "total"), "flow": ("own", "other", "total", "bias")}


@dataclass(frozen=True)
class TracedLaw(FlipLaw):
    """A law at one q, beta J and r. `formula` is its method `kind`: "coupling" or "flow"."""

    name: str
    kind: str
    formula: Formula
    searchable_density = math.inf

    @classmethod
    def of(cls, law: FlipLaw, name: str) -> "TracedLaw":
        kind = "coupling" if type(law).flow is FlipLaw.flow else "flow"
        if getattr(type(law), kind) is FlipLaw.coupling:
            raise InputError(
                f"The flip law {name} needs a method coupling(self, own, other, total) "
                "or flow(self, own, other, total, bias)."
            )
        method = getattr(law, kind)
        try:
            formula = trace(method, ARGUMENTS[kind])
        except Exception as error:
            call = f"{kind}({', '.join(ARGUMENTS[kind])})"
            raise refusal(f"The flip law {name} cannot compile {call}", error, method) from None
        return cls(law.q, law.beta_J, law.r, name, kind, formula)

    def __str__(self) -> str:
        return self.name

    @property
    def feels_fields(self) -> bool:
        return self.formula.uses("bias")

    def coupling(self, own: Any, other: Any, total: Any) -> Any:
        return self.lagged(own, other, total)[0]

    def flow(self, own: Any, other: Any, total: Any, bias: Any) -> Any:
        if self.kind == "coupling":
            return self.formula(own, other, total) * (own - other)
        return self._filled(self.formula(own, other, total, bias), own, other)

    def lagged(self, own: Any, other: Any, total: Any, bias: Any = None) -> tuple[Any, Any]:
        """K and S in flow = K (own - other) + S.

        S is the flow if the two states shared their particles evenly, which only a field drives.
        """
        if self.kind == "coupling":
            return self._filled(self.formula(own, other, total), own, other), 0.0
        if bias is None or not self.feels_fields:
            return secant(self.flow, own, other, total), 0.0
        mean = 0.5 * (own + other)
        source = self.flow(mean, mean, total, bias)
        return secant(self.flow, own, other, total, bias, source), source

    def check(self, where: str = "") -> None:
        """Refuse a law that does not conserve mass, or is not finite at ordinary densities."""
        own, other, total, bias = _samples(self.q)
        count = len(self.formula.arguments)
        there = self.formula(*(own, other, total, bias)[:count]) + 0 * own
        back = self.formula(*(other, own, total, -bias)[:count]) + 0 * own

        def refuse(faulty: Any, fault: str, advice: str) -> None:
            for at in zip(*np.nonzero(faulty)):
                values = zip(self.formula.arguments, (own, other, total, bias))
                point = ", ".join(f"{name} = {x[at]:.4g}" for name, x in values)
                raise InputError(
                    f"The flip law {self} {fault}: its {self.kind} is {there[at]:.6g} at {point}, "
                    f"and {back[at]:.6g} with the states exchanged. {advice}{where}"
                )

        refuse(
            ~(np.isfinite(there) & np.isfinite(back)) & (total > 0.3) & (total < 30),
            "is not finite",
            "It must be finite at positive densities, equal ones included.",
        )
        odd = self.kind == "flow"
        with np.errstate(all="ignore"):
            size = np.abs(there) + np.median(np.abs(there), axis=1, keepdims=True)
            leaks = np.abs(there + back if odd else there - back) > 1e-10 * size + 1e-14 * total
        refuse(
            leaks,
            "does not conserve mass",
            "What one state gains the other must lose: "
            + (
                "flow(own, other, total, bias) = -flow(other, own, total, -bias)."
                if odd
                else "coupling(own, other, total) = coupling(other, own, total)."
            ),
        )

    def _filled(self, value: Any, own: Any, other: Any) -> Any:
        """With the shape of the densities, even if the law does not depend on them."""
        whole = self.formula.uses("own") and self.formula.uses("other")
        return value if whole else value + 0 * (own + other)


def _samples(q: int) -> Any:
    """own, other, total and bias, with a row for each total."""
    shares = [0.63, 0.5, 0.52, 0.77, 0.91, 0.998]
    sums = [1.0] if q == 2 else [0.71, 2 / q, 0.07, 0.999]
    totals = [2.0, 1.0, 0.5, 3.7, 8.0, 20.0, 0.02, 0.1, 100.0, 1000.0]
    grid = np.meshgrid(totals, [0.0, 0.13, -0.4], sums, shares, indexing="ij")
    total, bias, both, share = (x.reshape(len(totals), -1) for x in grid)
    return total * both * share, total * both * (1 - share), total, bias
