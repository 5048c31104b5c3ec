"""The lattice's tasks, and how far their averages can be trusted."""

from typing import Any

import numpy as np

from apm_fem.paper.figure import Figure, Result, Results, Task
from apm_fem.paper.verdicts import Finding
from apm_fem.runs.cost import PARTICLE_TIME_PER_SECOND


class LatticeFigure(Figure):
    number_by_q: dict[int, int]
    subject: str

    def __init__(self, full: bool, q: int = 4) -> None:
        self.q, self.number, self.title = q, self.number_by_q[q], self.subject.format(q=q)
        self.size = {"L": 200, "tmax": 10000} if full else {"L": 100, "tmax": 1200}
        super().__init__(full)

    def mc(self, table: str = "", /, **settings: Any) -> Task:
        case = {"q": self.q} | self.size | settings
        end = case["tmax"]
        case |= {"burn_in": end / 2, "every": end, "series_every": end / 200}
        work = case["L"] * case.get("Ly", case["L"]) * case["rho0"] * end
        return Task("mc", case, 0.2 + work / PARTICLE_TIME_PER_SECOND, table)

    def scan(self, densities: Any, **case: Any) -> Task:
        case |= {"q": self.q, "densities": np.round(densities, 4).tolist()}
        particles = sum(case["densities"]) * sum(L**2 for L in case["sizes"]) * case["replicas"]
        return Task("transition", case, 2 + particles * case["tmax"] / PARTICLE_TIME_PER_SECOND)

    def size_text(self) -> str:
        size = "L = {L}, t = {tmax}, averaged over the second half".format(**self.size)
        return size + ("." if self.full else " (the paper: L = 200, t = 10000).")


def estimate(result: Result, name: str) -> Finding:
    """Within two standard errors."""
    value, error = result[name], result[f"{name}_error"]
    if value is None:
        return Finding.unknown("not found")
    found = Finding.value(value, 2 * (error or 0), digits=3)
    return found.doubted("" if error else "no error bar")


def doubt(runs: list[Result]) -> str:
    return "" if all(run["equilibrated"] for run in runs) else "not equilibrated"


def unsettled_text(results: Results) -> str:
    flags = [result["equilibrated"] for result in results.values() if "equilibrated" in result]
    count = flags.count(False)
    return f" {count} of {len(flags)} runs may not have equilibrated." if count else ""
