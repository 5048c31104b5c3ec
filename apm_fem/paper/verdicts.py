"""The one rule by which a printed number is held against ours."""

import math
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, Self

YES, NO, INCONCLUSIVE = "yes", "no", "inconclusive"
ONLY_PAPERS_METHOD, NOT_DETERMINED = "only with the paper's method", "not determined"
RULE = (
    "A printed number stands for the range of its printed error, or else for all that rounds to it. "
    "Of three digits or more, the last may miss the paper's method by one or, where there is no such "
    "method, be cut off. Each result of ours is a range too: a window, or a value with its error, "
    "which is two standard errors on the lattice. The verdict is no if a range of ours misses the "
    "printed one. Else it is inconclusive if a range of ours is too wide to have disagreed: wider "
    "than five units of the last digit (ten printed errors, if there is one), or than a quarter of "
    "the value. A result with no error bar, with the wrong pattern, or whose averages have not "
    "equilibrated has no bounds. Else it is yes. Where the paper's method says yes and the converged "
    "result misses by less than a tenth, it is only with the paper's method. With no result at all, "
    "it is not determined."
)


@dataclass(frozen=True)
class Finding:
    """The range from `low` to `high` in which we put a number."""

    low: float
    high: float
    text: str

    @classmethod
    def value(cls, value: float, error: float = 0, digits: int = 5) -> Self:
        if not math.isfinite(value + error):
            return cls.unknown("not finite")
        bar = f" \u00b1 {error:.1g}" if error else ""
        return cls(value - error, value + error, f"{value:.{digits}g}{bar}")

    @classmethod
    def window(cls, low: float | None, high: float | None) -> Self:
        """Open at an end that is None."""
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
        """It neither confirms nor refutes any number."""
        return cls(-math.inf, math.inf, text)

    @classmethod
    def impossible(cls, text: str) -> Self:
        """It refutes every number."""
        return cls(math.inf, -math.inf, text)

    def doubted(self, reason: str) -> Self:
        """Without its bounds, if there is a reason."""
        return self.unknown(f"{self.text} ({reason})") if reason else self

    def meets(self, low: float, high: float) -> bool:
        return self.low <= high and low <= self.high


@dataclass(frozen=True)
class Number:
    """`printed` is as in the paper, with its error if it has one. See RULE."""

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
        """The value, the width that it stands for, and whether its last digit may be off."""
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
