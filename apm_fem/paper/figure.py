"""What a figure needs computed, and what it then shows."""

import hashlib
import json
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, NamedTuple, Self

Result = dict[str, Any]
Results = dict[Any, Result]


@dataclass(frozen=True, eq=False)
class Task:
    """An `apm-fem` command. `seconds` estimates its cost; `table` is the text of its init_file."""

    command: str
    settings: dict[str, Any]
    seconds: float
    table: str = ""

    @property
    def key(self) -> str:
        content = json.dumps([self.settings, self.table], sort_keys=True).encode()
        return f"{self.command}-{hashlib.sha256(content).hexdigest()[:10]}"


Plan = Iterable[tuple[Any, Task]]


@dataclass(frozen=True)
class Finding:
    """A value with its error, or a window. It is `low` to `high` either way."""

    low: float
    high: float
    text: str

    @classmethod
    def value(cls, value: float | None, error: float | None = 0, digits: int = 5) -> Self | None:
        if value is None:
            return None
        bar = f" \u00b1 {error:.1g}" if error else ""
        return cls(value - (error or 0), value + (error or 0), f"{value:.{digits}g}{bar}")

    @classmethod
    def window(cls, low: float | None, high: float | None) -> Self | None:
        if low is None and high is None:
            return None
        if low is None or high is None:
            text = f"above {low:.3g}" if high is None else f"below {high:.3g}"
            return cls(-math.inf if low is None else low, math.inf if high is None else high, text)
        return cls(min(low, high), max(low, high), f"{min(low, high):.3g} to {max(low, high):.3g}")


@dataclass(frozen=True)
class Number:
    """`printed` is as in the paper, with its error if it has one."""

    name: str
    printed: str
    papers_method: Finding | None
    converged: Finding | None = None
    remark: str = ""

    @property
    def verdict(self) -> str:
        value, _, error = self.printed.partition(" \u00b1 ")
        unit = 10.0 ** int(Decimal(value).as_tuple().exponent)

        def agrees(found: Finding | None, digits: float) -> bool:
            slack = float(error) if error else digits * unit
            return found is not None and found.low - slack <= float(value) <= found.high + slack

        if self.converged is None and self.papers_method is None:
            return "not determined"
        if agrees(self.converged, 0.5):
            return "yes"
        # The last digit of the paper's method depends on where an interface sits between nodes.
        if not agrees(self.papers_method, 1):
            return "no"
        return "only with the paper's method" if self.converged else "yes"

    def row(self) -> Result:
        texts = (found and found.text for found in (self.papers_method, self.converged))
        names = "quantity", "printed", "papers_method", "converged", "agree", "remark"
        return dict(zip(names, (self.name, self.printed, *texts, self.verdict, self.remark)))


class Judgement(NamedTuple):
    caption: str
    numbers: Sequence[Number] = ()


class Content(NamedTuple):
    picture: Any
    caption: str
    numbers: Sequence[Number]


class Figure(ABC):
    """Three steps: `measure` takes the results of the planned tasks, for `judge` and for `draw`."""

    number: int
    title: str

    def __init__(self, full: bool) -> None:
        self.full = full
        self.tasks = dict(self.plan())

    def plan(self) -> Plan:
        return ()

    def measure(self, results: Results) -> Results:
        """With whatever else must be read from the tasks' folders."""
        return results

    @abstractmethod
    def judge(self, results: Results) -> Judgement:
        """Reads no files, so that it can be tried on invented results."""

    @abstractmethod
    def draw(self, results: Results) -> Any: ...

    def present(self, results: Results) -> Content:
        measured = self.measure(results)
        return Content(self.draw(measured), *self.judge(measured))


def changeover(outcomes: Mapping[float, set[str]], rising: bool = True) -> Finding | None:
    """Between the last value at which only bands last, and the first at which only lanes do.

    Lanes lie at the greater values if `rising`. The window is open where no such value was seen.
    """
    bands, lanes = (
        [value for value, seen in outcomes.items() if seen & {"band", "lane"} == {kind}]
        for kind in ("band", "lane")
    )
    lower, upper = (bands, lanes) if rising else (lanes, bands)
    return Finding.window(max(lower, default=None), min(upper, default=None))
