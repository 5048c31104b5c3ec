"""This module holds a number that the paper prints against ours, by one rule."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, Self

import numpy as np
from scipy.special import log_expit

YES, NO, INCONCLUSIVE = "yes", "no", "inconclusive"
ONLY_PAPERS_METHOD, NOT_DETERMINED = "only with the paper's method", "not determined"
RULE = (
    "A printed number stands for the range of its printed error, or else for all that rounds to it: "
    "2.40 is read as 2.395 to 2.405. For a number of three digits or more, we allow the last digit "
    "to be off by one when we repeat the paper's own method. Where there is no such method, we allow "
    "it to have been cut off instead of rounded. Each result of ours is a range too: a window, or a "
    "value with its error, which is two standard errors on the lattice. The verdict is no if a range "
    "of ours misses the printed one. It is inconclusive if a range of ours is too wide to have "
    "disagreed, that is, wider than five units of the last digit (or ten printed errors), or wider "
    "than a quarter of the value. A result counts as infinitely wide if it has no error bar, has the "
    "wrong pattern, or has not equilibrated. Otherwise the verdict is yes. If the paper's method says "
    "yes and the converged result misses by less than a tenth, the verdict is 'only with the paper's "
    "method'. Without any result, it is 'not determined'."
)


@dataclass(frozen=True)
class Finding:
    """A `Finding` is the range from `low` to `high` in which we put a number."""

    low: float
    high: float
    text: str

    @classmethod
    def value(cls, value: float, error: float = 0, digits: int = 5) -> Self:
        if not math.isfinite(value + error):
            return cls.unknown("not finite")
        margin = f" \u00b1 {error:.1g}" if error else ""
        return cls(value - error, value + error, f"{value:.{digits}g}{margin}")

    @classmethod
    def window(cls, low: float | None, high: float | None) -> Self:
        """Return the range between two values. It is open at an end that is None."""
        if low is not None and high is not None:
            low, high = sorted((low, high))
            return cls(low, high, f"{low:.3g} to {high:.3g}")
        if low is not None:
            return cls(low, math.inf, f"above {low:.3g}")
        if high is not None:
            return cls(-math.inf, high, f"below {high:.3g}")
        return cls.unknown("not found")

    @classmethod
    def unknown(cls, text: str) -> Self:
        """Return a finding that neither confirms nor refutes any number."""
        return cls(-math.inf, math.inf, text)

    @classmethod
    def impossible(cls, text: str) -> Self:
        """Return a finding that refutes every number."""
        return cls(math.inf, -math.inf, text)

    def doubted(self, reason: str) -> Self:
        """Return this finding without its bounds, if there is a reason to doubt it."""
        return self.unknown(f"{self.text} ({reason})") if reason else self

    def meets(self, low: float, high: float) -> bool:
        return self.low <= high and low <= self.high


@dataclass(frozen=True)
class Number:
    """A `Number` is one that the paper prints, with our findings for it. `RULE` gives its verdict.

    `printed` is as in the paper, with its error if it has one.
    """

    name: str
    printed: str
    papers_method: Finding | None
    converged: Finding | None = None
    remark: str = ""

    @property
    def verdict(self) -> str:
        value, unit, has_fine_digit = self._reading()
        below = above = unit if has_fine_digit else unit / 2
        verdicts = []
        if self.papers_method:
            verdicts.append(self._verdict_on(self.papers_method, below, above))
            above = unit / 2
        if self.converged:
            verdicts.append(self._verdict_on(self.converged, unit / 2, above))
            near = 0.9 * value <= self.converged.low <= self.converged.high <= 1.1 * value
            if verdicts == [YES, NO] and near:
                return ONLY_PAPERS_METHOD
        return next((word for word in (NO, INCONCLUSIVE, YES) if word in verdicts), NOT_DETERMINED)

    def row(self) -> dict[str, Any]:
        texts = (found and found.text for found in (self.papers_method, self.converged))
        remark = "The last digit is cut off, not rounded. " * self._is_cut_off() + self.remark
        names = "quantity", "printed", "papers_method", "converged", "agree", "remark"
        return dict(zip(names, (self.name, self.printed, *texts, self.verdict, remark.strip())))

    def _reading(self) -> tuple[float, float, bool]:
        """Return the printed value, the width that it stands for, and whether its last digit may be
        off.
        """
        value, _, error = self.printed.partition(" \u00b1 ")
        if error:
            return float(value), 2 * float(error), False
        _, digits, exponent = Decimal(value).as_tuple()
        return float(value), 10.0 ** int(exponent), len(digits) >= 3

    def _verdict_on(self, found: Finding, below: float, above: float) -> str:
        value, unit, _ = self._reading()
        if not found.meets(value - below, value + above):
            return NO
        return YES if found.high - found.low <= min(5 * unit, value / 4) else INCONCLUSIVE

    def _is_cut_off(self) -> bool:
        value, unit, _ = self._reading()
        found = self.converged
        return bool(self.verdict == YES and found and found.low > value + unit / 2)


Ends = Mapping[float, Collection[str]]
"""This has the patterns that runs end in, for each value of a parameter."""
REVERSED = Finding.impossible("in the reverse order")
# Half the 97.5% point of chi-squared. With a few runs the 95% point covers too seldom.
_LIKELIHOOD_DROP = 2.51


def changeover(ends: Ends, rising: bool = True) -> Finding | None:
    """Return the window between the last value with only bands and the first with only lanes.

    The window is open on a side where no such value was seen. Lanes lie at the greater values if
    `rising`.
    """
    bands, lanes = (
        [value for value, seen in ends.items() if {"band", "lane"}.intersection(seen) == {kind}]
        for kind in ("band", "lane")
    )
    lower, upper = (bands, lanes) if rising else (lanes, bands)
    if lower and upper and max(lower) > min(upper):
        mixed = min(lower) < max(upper)
        return Finding.unknown("bands and lanes alternate") if mixed else REVERSED
    return (
        Finding.window(max(lower, default=None), min(upper, default=None))
        if lower + upper
        else None
    )


def even_odds(ends: Ends, rising: bool = True) -> Finding:
    """Return a 95% window for the value at which a run ends in a lane as often as in a band.

    It comes from the profile likelihood of a logistic curve of any steepness, and so exists even if
    no value has both kinds. Runs that end in neither are left out.
    """
    values = np.array(list(ends), float)
    bands, lanes = (
        np.array([list(seen).count(kind) for seen in ends.values()]) for kind in ("band", "lane")
    )
    lower, upper = (bands, lanes) if rising else (lanes, bands)
    span = np.ptp(values)
    centres = np.linspace(values.min(), values.max(), 501)
    logits = np.geomspace(0.1, 3e3, 60)[:, None, None] * (values - centres[:, None]) / span
    expected, reverse = (
        (log_expit(sign * logits) @ upper + log_expit(-sign * logits) @ lower).max(axis=0)
        for sign in (1, -1)
    )
    if reverse.max() > expected.max() + _LIKELIHOOD_DROP:
        return REVERSED
    low, high = centres[expected > expected.max() - _LIKELIHOOD_DROP][[0, -1]].tolist()
    # An end counts only if its kind of stripe was seen beyond it.
    return Finding.window(
        low if low > centres[0] and lower[values < low].any() else None,
        high if high < centres[-1] and upper[values > high].any() else None,
    )
