"""From a point's runs to its binodals, or to the reason why it has none."""

import math
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.cases.lattice import LatticeCase
from apm_fem.studies.lattice_diagram.interface import (
    BINODAL,
    CHANGED,
    DIED,
    NO_PLATEAU,
    PENDING,
    UNSETTLED,
    Binodal,
)
from apm_fem.studies.lattice_diagram.plateaus import plateau_offsets
from apm_fem.studies.lattice_diagram.point import Point, Trial
from apm_fem.studies.stripes.interface import KINDS

_MOST_PILOTS = 6
_STRIDE = 1.25  # of the density, until the coexistence is bracketed
_NEAR_HALF = 0.12
_MOSTLY_LIQUID = 0.45  # m_max


class Outcome(NamedTuple):
    """Of a finished run. `patterns` are those of its last samples."""

    summary: dict[str, Any]
    densities: Floats | None
    patterns: list[str]

    @property
    def ending(self) -> str:
        """A stripe may have gone too late to change the pattern of the whole."""
        if self.summary["equilibrated"]:
            return str(self.summary["pattern"])
        return Counter(self.patterns).most_common(1)[0][0]

    def holds(self, kind: str) -> bool:
        return self.summary["pattern"] == self.ending == kind and self.densities is not None

    @property
    def extremes(self) -> tuple[float, float]:
        return self.summary["rho_gas"], self.summary["rho_liq"]

    def offsets(self) -> tuple[float, float] | None:
        errors = self.summary["rho_gas_error"] or 0.0, self.summary["rho_liq_error"] or 0.0
        assert self.densities is not None
        return plateau_offsets(self.densities, self.extremes, errors)


class Finding(NamedTuple):
    binodal: Binodal
    remark: str = ""


class Unfinished(Exception):
    """A run that is needed has not ended."""


Runner = Callable[[LatticeCase], Outcome]


def find_binodal(point: Point, points: Path, run: Runner) -> Finding:
    """Each run follows from those before it, so that finished ones need only be read."""
    if not point.case.epsilon:
        return _finding(DIED, "without self-propulsion there is one density: see `transition`")
    folder = points / point.name
    try:
        found = _piloted(point, folder, run)
        if isinstance(found, Finding):
            return found
        case = point.long_run(found, folder)
        return _judged(point, case, run(case))
    except Unfinished:
        return _finding(PENDING, "")


def _piloted(point: Point, folder: Path, run: Runner) -> Trial | Finding:
    """A stripe that holds gives the density of half liquid, by the lever rule. Else bisect."""
    trial, held, tried = point.first_trial(), None, []
    thin, dense, may_lengthen = 0.0, math.inf, not point.period_is_given
    for number in range(1, _MOST_PILOTS + 1):
        case = point.pilot(trial, number, folder)
        outcome = run(case)
        tried.append(trial.rho0)
        if outcome.holds(point.kind) and np.diff(outcome.extremes) > 0:
            gas, liquid = outcome.extremes
            share = (trial.rho0 - gas) / (liquid - gas)
            held = trial = Trial(gas, liquid, trial.period)
            if abs(share - 0.5) < _NEAR_HALF:
                if may_lengthen and outcome.offsets() is None:
                    return trial._replace(period=2 * trial.period)
                return trial
            continue
        if _is_too_dense(outcome, case):
            dense = min(dense, trial.rho0)
        else:
            thin = max(thin, trial.rho0)
        if not thin:
            trial = trial.at(dense / _STRIDE)
        elif dense == math.inf:
            trial = trial.at(min(thin * _STRIDE, (thin + point.densest) / 2))
        else:
            trial = trial.at((thin + dense) / 2)
    if held:
        return held
    span = f"{len(tried)} densities from {min(tried):.3g} to {max(tried):.3g}"
    return _lost(point, case, outcome, f"it held at none of {span}")


def _is_too_dense(outcome: Outcome, case: LatticeCase) -> bool:
    """In a field the gas is ordered too."""
    if case.field or outcome.ending not in ("gas", "liquid"):
        return bool(outcome.summary["m_max"] > _MOSTLY_LIQUID)
    return outcome.ending == "liquid"


def _judged(point: Point, case: LatticeCase, outcome: Outcome) -> Finding:
    summary, where = outcome.summary, _where(case, outcome)
    if outcome.ending != point.kind:
        return _lost(point, case, outcome, "it did not last")
    if not (summary["equilibrated"] and outcome.holds(point.kind)):
        return _finding(UNSETTLED, f"t = {summary['t']:g} is too short: raise --tmax", **where)
    if (offsets := outcome.offsets()) is None:
        why = f"its fronts leave no bulk in a period of {where['period']}: raise --L"
        return _finding(NO_PLATEAU, why, **where)
    values = {"speed": summary["speed"], "speed_error": summary["speed_error"]}
    for side, offset in zip(("gas", "liq"), offsets):
        values[side] = summary[f"rho_{side}"]
        values[f"{side}_error"] = math.hypot(summary[f"rho_{side}_error"], offset)
    is_short = summary["stop_reason"] == "tmax" and any(
        summary[f"{name}_error"] > case.target_error * summary[name]
        for name in ("rho_gas", "rho_liq")
    )
    return _finding(
        BINODAL, "its bar exceeds the target: raise --tmax" * is_short, **where | values
    )


def _lost(point: Point, case: LatticeCase, outcome: Outcome, why: str) -> Finding:
    ending = outcome.ending
    status = CHANGED if ending != point.kind and ending in (*KINDS, "other") else DIED
    left = "neither a band nor a lane" if ending == "other" else f"a {ending}"
    return _finding(status, f"{why}, and left {left}", **_where(case, outcome))


def _where(case: LatticeCase, outcome: Outcome) -> dict[str, Any]:
    summary = outcome.summary
    return {
        "rho0": summary["rho_mean"],
        "period": max(case.L, case.Ly),
        "t": summary["t"],
        "run": "/".join(case.out.parts[-3:]),
    }


def _finding(status: str, remark: str, **known: Any) -> Finding:
    """All that is not `known` is None."""
    entries = dict.fromkeys(Binodal.__annotations__) | {"status": status} | known
    return Finding(cast(Binodal, entries), remark)
