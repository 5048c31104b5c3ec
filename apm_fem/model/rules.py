"""The lattice's flip rules.

A rule gives the rate, in units of gamma, at which one particle leaves the state that has `own`
particles on its site, itself included, for the state that has `other`. It may also name `q` and
`beta_J` as parameters. A field's factor exp(q beta J (H_other - H_own)) is applied outside it.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from apm_fem.errors import InputError, require
from apm_fem.model import users_code
from apm_fem.model.formulas.formula import Formula
from apm_fem.model.formulas.tracing import place_of, refusal, trace

COUNTS = ("own", "other", "total")


def potts(own: Any, other: Any, total: Any, q: int, beta_J: float) -> Any:
    """The paper's."""
    return np.exp(-q * beta_J * (own - other - 1) / total)


def ising(own: Any, other: Any, total: Any, q: int, beta_J: float) -> Any:
    """The active Ising model's, in which a particle feels itself too."""
    return np.exp(-q * beta_J * (own - other) / total)


FLIP_RULES: dict[str, Callable[..., Any]] = {"potts": potts, "ising": ising}


@dataclass(frozen=True)
class TracedRule:
    """A rule at one q and beta J. `formula` takes own, other and total."""

    name: str
    q: int
    beta_J: float
    formula: Formula

    def __str__(self) -> str:
        return self.name


def traced_rule(given: Any, q: int, beta_J: float) -> TracedRule:
    """From any value of `flip_rule`."""
    if isinstance(given, TracedRule):
        require(
            (given.q, given.beta_J) == (q, beta_J),
            f"The stored flip rule {given} holds for q = {given.q} and beta J = {given.beta_J:g} "
            "only. For other values give the rule itself, as FILE.py:function.",
        )
        return given
    function = _function(given)
    name = str(given) if isinstance(given, str) else getattr(function, "__name__", "unnamed")
    try:
        named = list(inspect.signature(function).parameters)
        parameters = {key: x for key, x in [("q", q), ("beta_J", beta_J)] if key in named}
        formula = trace(lambda *counts: function(*counts, **parameters), COUNTS)
    except Exception as error:
        subject = f"The flip rule {name}(own, other, total) cannot be compiled"
        raise refusal(subject, error, function) from None
    rule = TracedRule(name, q, beta_J, formula)
    if function not in (potts, ising):
        check_rule(rule, place_of(function))
    return rule


def check_rule(rule: TracedRule, where: str = "") -> None:
    own, other, total = _sample_counts(rule.q == 2)
    checked_rates(rule, own, other, total, where)


def checked_rates(rule: TracedRule, own: Any, other: Any, total: Any, where: str = "") -> Any:
    """The rates on arrays of counts, none of which may be negative or not finite."""
    rates, *counts = np.broadcast_arrays(rule.formula(own, other, total), own, other, total)
    if not (rates.min() >= 0 and rates.max() < np.inf):
        bad = np.argmin((rates >= 0) & (rates < np.inf))
        site = ", ".join(f"{name} = {x.flat[bad]:g}" for name, x in zip(COUNTS, counts))
        raise InputError(
            f"The flip rule {rule} gives the rate {rates.flat[bad]:g} at {site}. "
            f"A rate must be finite and 0 or more.{where}"
        )
    return rates


def _function(given: Any) -> Callable[..., Any]:
    if users_code.names_a_file(given):
        given = users_code.load(given)
    elif isinstance(given, str):
        given = FLIP_RULES.get(given, given)
    require(
        callable(given) and not isinstance(given, type),
        f"There is no flip rule {given!r}. Choose from: {', '.join(FLIP_RULES)}, or give a "
        "function of (own, other, total), as FILE.py:function.",
    )
    return given


@cache
def _sample_counts(two_states: bool) -> Any:
    """Rows of own, other and total: every site with up to 24 of each, and some fuller ones."""
    some = np.array([*range(25), 32, 48, 64, 100])
    own, other, rest = np.meshgrid(some[1:], some, [0] if two_states else some, indexing="ij")
    counts = np.array([own, other, own + other + rest], float).reshape(3, -1)
    return counts[:, np.argsort(counts[2], kind="stable")]
