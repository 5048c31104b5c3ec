"""This module averages exponential and polynomial rates over Poisson counts, by one sum.

It serves any number of states. A rate must be a sum of terms

    c(N) n_1^a_1 ... n_S^a_S exp(b_1(N) n_1 + ... + b_S(N) n_S),

where c and the b_i are any functions of the site's total count N. Given the total, the counts are
multinomial. If the powers are read as falling factorials, the mean of such a term is therefore

    rho_1^a_1 ... rho_S^a_S  sum over m of  c exp(a . b) exp(-rho) (rho . exp(b))^m / m!,

with c and b taken at the total m + |a| + 1, which includes the particle that flips.
fem/kernels/law_system.h evaluates the same series.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.errors import InputError
from apm_fem.model.formula import Formula
from apm_fem.model.rate_structure import Affine, interpret, operate

LENGTH = 800  # the number of values of m
NEGLIGIBLE = 1e-14
GREATEST_DENSITY = 600
_MAX_TERMS, _MAX_DEGREE = 500, 8  # in one rate
_TOTALS = np.arange(1.0, LENGTH + _MAX_DEGREE + 1)


class _NotExpandable(Exception):
    """The rate is not a short sum of exponential and polynomial terms."""


class _Term(NamedTuple):
    """A `_Term` holds c and b for each total, and its states as often as their powers say."""

    factor: Any
    states: tuple[int, ...] = ()
    exponents: Floats | None = None  # (totals, states)


_Terms = list[_Term]


def expansion(rate: Formula, source: int) -> _Terms | None:
    """Return a rate as terms in the counts of the other particles, or None if it has no such form."""
    count = len(rate.arguments)

    def leaf(part: Affine) -> _Terms:
        common, often = Counter(part.slopes.tolist()).most_common(1)[0]
        slopes = part.slopes - (common if 2 * often > count else 0)
        constant = part.offset + slopes[source] + (common * _TOTALS if 2 * often > count else 0)
        return [_Term(constant), *(_Term(a, (s,)) for s, a in enumerate(slopes) if a)]

    try:
        with np.errstate(all="ignore"):
            return interpret(rate, leaf, lambda *step: _collected(_apply(count, *step)))
    except _NotExpandable:
        return None


def _apply(count: int, operation: str, *operands: _Terms) -> _Terms:
    first, last = operands[0], operands[-1]
    if all(map(_is_function_of_total, operands)):
        return [_Term(operate(operation, *(terms[0].factor for terms in operands)))]
    if operation in ("positive", "negative"):
        return _scaled(first, operate(operation, 1.0))
    if operation in ("add", "subtract"):
        return first + _scaled(last, operate(operation, 0.0, 1.0))
    if operation == "multiply" and len(first) * len(last) <= 10 * _MAX_TERMS:
        return [_product(*pair) for pair in itertools.product(first, last)]
    if operation == "divide" and len(last) == 1 and not last[0].states:
        factor, _, exponents = last[0]
        inverse = _Term(np.divide(1, factor), (), None if exponents is None else -exponents)
        return [_product(term, inverse) for term in first]
    if operation == "where" and _is_function_of_total(first):
        taken = (first[0].factor != 0, first[0].factor == 0)
        return [
            term._replace(factor=np.where(is_taken, term.factor, 0))
            for is_taken, branch in zip(taken, operands[1:])
            for term in branch
        ]
    if operation == "power" and _is_function_of_total(first) and np.min(first[0].factor) > 0:
        return _exponential(_scaled(last, np.log(first[0].factor)), count)
    if operation in ("exp", "expm1"):
        return _exponential(first, count) + [_Term(-1.0)] * (operation == "expm1")
    if operation in ("sinh", "cosh"):
        rising, falling = (_exponential(_scaled(first, sign), count) for sign in (1, -1))
        return _scaled(rising, 0.5) + _scaled(falling, 0.5 if operation == "cosh" else -0.5)
    raise _NotExpandable


def _is_function_of_total(terms: _Terms) -> bool:
    return len(terms) == 1 and not terms[0].states and terms[0].exponents is None


def _scaled(terms: _Terms, factor: Any) -> _Terms:
    return [_product(term, _Term(factor)) for term in terms]


def _product(one: _Term, other: _Term) -> _Term:
    exponents = [term.exponents for term in (one, other) if term.exponents is not None]
    states = tuple(sorted(one.states + other.states))
    return _Term(one.factor * other.factor, states, np.sum(exponents, 0) if exponents else None)


def _exponential(terms: _Terms, count: int) -> _Terms:
    constant, exponents = 0.0, np.zeros((len(_TOTALS), count))
    for term in terms:
        if len(term.states) > 1 or term.exponents is not None:
            raise _NotExpandable
        if term.states:
            exponents[:, term.states[0]] += term.factor
        else:
            constant += term.factor
    return [_Term(np.exp(constant), (), exponents)]


def _collected(terms: _Terms) -> _Terms:
    """Add up the terms that differ only in their factors."""
    found: dict[Any, _Term] = {}
    for term in terms:
        key = term.states, None if term.exponents is None else term.exponents.tobytes()
        found[key] = term._replace(factor=found[key].factor + term.factor) if key in found else term
    if len(found) > _MAX_TERMS or any(len(states) > _MAX_DEGREE for states, _ in found):
        raise _NotExpandable
    return list(found.values())


def _with_falling_factorials(terms: _Terms) -> Iterator[_Term]:
    """Rewrite the powers by n^a = sum over k of S(a, k) n (n - 1) ... (n - k + 1)."""
    for term in terms:
        powers = Counter(term.states)
        for orders in itertools.product(*(range(1, a + 1) for a in powers.values())):
            factor = math.prod(map(_stirling, powers.values(), orders))
            states = tuple(s for s, k in zip(powers, orders) for _ in range(k))
            yield _Term(factor * term.factor, states, term.exponents)


@cache
def _stirling(a: int, k: int) -> int:
    """Return the Stirling number of the second kind."""
    return int(a == k) if not 0 < k < a else k * _stirling(a - 1, k) + _stirling(a - 1, k - 1)


class PoissonSeries:
    """A `PoissonSeries` gives the mean rates of some flips, which are known by their numbers.

    Series j is exp(-rho) times the sum over m of `weights[m, j] (rho . bases[m, :, j])^m`. Each row
    of `terms` holds a flip, a series, and the states whose densities multiply it, padded with the
    number of states. `coefficients` has that row's factor.
    """

    def __init__(self, expansions: Mapping[int, _Terms], states: int) -> None:
        numbers: dict[bytes, int] = {}
        weights, bases, rows, coefficients = list[Floats](), [], [], []
        for flip, terms in expansions.items():
            for term in _with_falling_factorials(terms):
                with np.errstate(all="ignore"):
                    weight, base = _series(term, states)
                if not (scale := next((x for x in weight if x), 0.0)):
                    continue
                # Terms that differ by a constant factor use the same series.
                mantissas, powers = np.frexp(weight / scale)
                key = mantissas.round(13).tobytes() + powers.tobytes()
                key += b"" if term.exponents is None else base.tobytes()
                if numbers.setdefault(key, len(numbers)) == len(weights):
                    weights.append(weight / scale)
                    bases.append(base)
                rows.append([flip, numbers[key], *term.states])
                coefficients.append(scale)
        width = max(map(len, rows), default=2)
        padded = [row + [states] * (width - len(row)) for row in rows]
        self.terms = np.array(padded, np.int32).reshape(-1, width)
        self.coefficients = np.array(coefficients, float)
        self.weights = np.reshape(weights, (-1, LENGTH)).T
        self.bases = np.reshape(bases, (-1, LENGTH, states)).transpose(1, 2, 0).copy()

    def add_rates(self, densities: Any, rates: Any) -> None:
        """Add the mean rates at `densities` (points, states) to `rates` (points, flips)."""
        size = max(20_000 // max(len(self.terms), 1), 1)  # This bounds the memory.
        for start in range(0, len(densities) * bool(len(self.terms)), size):
            some = densities[start : start + size]
            factors = np.column_stack([some, np.ones(len(some))])[:, self.terms[:, 2:]].prod(axis=2)
            terms = self.coefficients * factors * self._sums(some)[:, self.terms[:, 1]]
            np.add.at(rates[start : start + size].T, self.terms[:, 0], terms.T)

    def _sums(self, densities: Any) -> Any:
        total = densities.sum(axis=1)[:, None]
        greatest = np.max(total.real, initial=0, where=np.isfinite(total))
        end = int(greatest + 7.5 * math.sqrt(greatest) + 12)
        while greatest <= GREATEST_DENSITY:
            m = np.arange(1, min(end, LENGTH))[:, None, None]
            with np.errstate(all="ignore"):
                powers = (densities @ self.bases[1:end] * np.exp(-total / m)) ** m
                terms = self.weights[1:end, None] * powers
                # A rate that grows with the counts moves the weight beyond the Poisson window.
                if not any(
                    (abs(x[-1]) > NEGLIGIBLE * abs(x).sum(0)).any() for x in (powers, terms)
                ):
                    return self.weights[0] * np.exp(-total) + terms.sum(axis=0)
            if end >= LENGTH:
                break
            end *= 2
        raise InputError(
            f"The flip law poisson cannot average these rates at the total density {greatest:.4g}, "
            f"where sites with over {LENGTH} particles matter. Use --flip-law mean-field, which is "
            "its limit at high density."
        )


def _series(term: _Term, states: int) -> tuple[Floats, Floats]:
    """Return a term's weights (m,) and its bases (m, states), which include the 1 / m!."""
    rows = slice(len(term.states), len(term.states) + LENGTH)
    weights = np.broadcast_to(term.factor, _TOTALS.shape)[rows]
    if term.exponents is None:
        return weights, np.broadcast_to(_factorial_roots(), (LENGTH, states))
    exponents = np.where(weights[:, None] == 0, 0, term.exponents[rows])
    weights = weights * np.exp(exponents[:, list(term.states)].sum(axis=1))
    return weights, np.exp(exponents) * _factorial_roots()


@cache
def _factorial_roots() -> Floats:
    return np.exp([[-math.lgamma(m + 1) / max(m, 1)] for m in range(LENGTH)])
