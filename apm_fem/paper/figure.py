"""What a figure needs computed, and what it then shows."""

import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from apm_fem.paper.verdicts import Number

Result = dict[str, Any]
Results = dict[Any, Result]


@dataclass(frozen=True, eq=False)
class Task:
    """An `apm-fem` command. `seconds` estimates its cost; `table` is the text of its init_file."""

    command: str
    settings: dict[str, Any]
    seconds: float
    table: str = ""

    def with_solver_options(self, options: dict[str, Any]) -> "Task":
        """They become part of the key, so that no result is taken for one with other options."""
        steps_equations = self.command in ("run", "sweep") and self.settings.get("solver") != "mc"
        return replace(self, settings=self.settings | options) if steps_equations else self

    @property
    def key(self) -> str:
        content = json.dumps([self.settings, self.table], sort_keys=True).encode()
        return f"{self.command}-{hashlib.sha256(content).hexdigest()[:10]}"


Plan = Iterable[tuple[Any, Task]]


class Judgement(NamedTuple):
    caption: str
    numbers: Sequence[Number] = ()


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
