"""A flip rule gives the rate at which one particle on the lattice changes its state.

The particle leaves the state that has `own` particles on its site, itself included, for the state
that has `other`. The site holds `total` particles, and the rate is in units of gamma. A rule may
also take `q` and `beta_J` as parameters. The external field's factor
exp(q beta J (H_other - H_own)) is applied outside the rule.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from apm_fem.errors import InputError, require
from apm_fem.model import users_code
from apm_fem.model.checked_code import by_name, checked_formula, undecorated
from apm_fem.model.formula import Formula
from apm_fem.model.tracing import trace
from apm_fem.model.users_code import return_line, user_code_error

COUNTS = ("own", "other", "total")


def potts(own: Any, other: Any, total: Any, q: int, beta_J: float) -> Any:
    """Return the rate of the paper's rule, in which a particle does not interact with itself."""
    return np.exp(-q * beta_J * (own - other - 1) / total)


def ising(own: Any, other: Any, total: Any, q: int, beta_J: float) -> Any:
    """Return the rate of the active Ising model, in which a particle also interacts with itself."""
    return np.exp(-q * beta_J * (own - other) / total)


FLIP_RULES: dict[str, Callable[..., Any]] = {"potts": potts, "ising": ising}


@dataclass(frozen=True)
class TracedRule:
    """A `TracedRule` is a flip rule at one q and beta J, as a formula of own, other and total."""

    name: str
    q: int
    beta_J: float
    formula: Formula

    def __str__(self) -> str:
        return self.name

    def equals_built_in(self, name: str) -> bool:
        """Return whether the formula is that of a built-in rule, whatever this one is called."""
        return self.formula == traced_rule(name, self.q, self.beta_J).formula


def traced_rule(given: Any, q: int, beta_J: float) -> TracedRule:
    """Return the rule for a value of `flip_rule`: a name, a file, a function or a stored rule."""
    if isinstance(given, TracedRule):
        require(
            (given.q, given.beta_J) == (q, beta_J),
            f"The stored flip rule {given} holds for q = {given.q} and beta J = {given.beta_J:g} "
            "only. For other values give the rule itself, as FILE.py:function.",
        )
        return given
    function = resolve_rule(given)
    name = str(given) if isinstance(given, str) else getattr(function, "__name__", "unnamed")
    if function in FLIP_RULES.values():
        return TracedRule(name, q, beta_J, trace(partial(function, q=q, beta_J=beta_J), COUNTS))
    subject = f"The flip rule {name}(own, other, total) cannot be compiled"
    try:
        of_counts = partial(by_name(function, COUNTS, ("q", "beta_J")), q=q, beta_J=beta_J)
    except InputError as error:
        raise user_code_error(subject, error, function) from None
    formula = checked_formula(of_counts, COUNTS, _compared_counts(q == 2), subject, function)
    rule = TracedRule(name, q, beta_J, formula)
    check_rule(rule, return_line(function))
    return rule


def check_rule(rule: TracedRule, where: str = "") -> None:
    """Refuse a rule whose rate is negative or not finite on some sample site."""
    own, other, total = _sample_counts(rule.q == 2)
    checked_rates(rule, own, other, total, where)


def checked_rates(rule: TracedRule, own: Any, other: Any, total: Any, where: str = "") -> Any:
    """Return the rates for arrays of counts, and refuse any that is negative or not finite.

    `where` ends the message, and says where the rule is defined.
    """
    rates, *counts = np.broadcast_arrays(rule.formula(own, other, total), own, other, total)
    if not (rates.min() >= 0 and rates.max() < np.inf):
        bad = np.argmin((rates >= 0) & (rates < np.inf))
        site = ", ".join(f"{name} = {x.flat[bad]:g}" for name, x in zip(COUNTS, counts))
        raise InputError(
            f"The flip rule {rule} gives the rate {rates.flat[bad]:g} at {site}. "
            f"A rate must be finite and 0 or more.{where}"
        )
    return rates


def resolve_rule(given: Any) -> Callable[..., Any]:
    if users_code.names_a_file(given):
        given = users_code.load(given)
    elif isinstance(given, str):
        given = FLIP_RULES.get(given, given)
    require(
        callable(given) and not isinstance(given, type),
        f"There is no flip rule {given!r}. Choose from: {', '.join(FLIP_RULES)}, or give a "
        "function of (own, other, total), as FILE.py:function.",
    )
    return undecorated(given)


@cache
def _sample_counts(two_states: bool) -> Any:
    """Return own, other and total, of shape (3, sites), for the sites on which rules are checked.

    These are all sites with up to 24 particles of each kind, and some fuller ones.
    """
    some = np.array([*range(25), 32, 48, 64, 100])
    own, other, rest = np.meshgrid(some[1:], some, [0] if two_states else some, indexing="ij")
    counts = np.array([own, other, own + other + rest], float).reshape(3, -1)
    return counts[:, np.argsort(counts[2], kind="stable")]


@cache
def _compared_counts(two_states: bool) -> Any:
    """Return the sites on which a rule is also called itself: the emptiest, and some of the rest."""
    counts = _sample_counts(two_states).astype(int)
    return np.hstack([counts[:, :120], counts[:, 120 :: counts.shape[1] // 150 | 1]])
