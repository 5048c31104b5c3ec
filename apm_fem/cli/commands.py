"""The commands. Each takes its operand and its settings, and returns what is to be printed."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import apm_fem
from apm_fem.cases.equations import (
    DEFAULT_DENSITY,
    Case,
    MeshSettings,
    ModelSettings,
    ResumeSettings,
)
from apm_fem.cases.lattice import LatticeCase
from apm_fem.cases.settings import NON_NEGATIVE, NUMBER, PATH, SWITCH, Settings, list_of, setting
from apm_fem.cli.text import (
    convergence_text,
    listing,
    phase_diagram_text,
    reproduction_text,
    sweep_text,
    theory_text,
)
from apm_fem.errors import NoStripe, require
from apm_fem.studies.settings import (
    ComparisonSettings,
    ConvergenceSettings,
    PhaseDiagramSettings,
    ReproduceSettings,
    StripeSettings,
    SweepSettings,
    TransitionSettings,
)

Result = dict[str, Any]


@dataclass(frozen=True)
class Command:
    help: str
    settings: type[Settings]
    action: Callable[[Any, dict[str, Any]], Result]
    operand: str = ""
    parallel: bool = False
    text: Callable[[Result], str] = listing
    failed: Callable[[Result], object] = lambda result: False


@dataclass(frozen=True, kw_only=True)
class _SampleSettings(Settings):
    at: Path = setting(None, PATH, "a table with the columns x and y")
    csv: Path = setting(None, PATH, "the file to write (standard output)")
    time: float = setting(None, NON_NEGATIVE, "the time of a stored field (the last)")


@dataclass(frozen=True, kw_only=True)
class _PlotSettings(Settings):
    time: float = setting(None, NON_NEGATIVE, "the time of a stored field (the last)")
    movie: bool = setting(False, SWITCH, "also a movie of all stored fields")
    out: Path = setting(None, PATH, "the folder for the pictures (DIR/plots)")


@dataclass(frozen=True, kw_only=True)
class _TheorySettings(ModelSettings):
    k: tuple[float, ...] = setting(
        None, list_of(NUMBER), "also list all modes at the wavevector KX KY"
    )
    out: Path = setting(None, PATH, "a folder to draw the pictures into")


def _theory(_: None, settings: dict[str, Any]) -> Result:
    case = _TheorySettings.build(None, settings)
    model, rho0 = case.model(), case.rho0 or DEFAULT_DENSITY
    result = apm_fem.theory.summary(model, rho0, case.k)
    if case.angles:
        rescaled = {"epsilon", "epsilon_star", "epsilon_star_quadratic", "epsilon_star_linear"}
        result |= {name: result[name] and result[name] / (model.q - 1) for name in rescaled}
    if case.out:
        result["pictures"] = list(map(str, apm_fem.plot_theory(model, rho0, case.out)))
    return result


def _stripe(case_file: str | None, settings: dict[str, Any]) -> Result:
    try:
        return apm_fem.stripe(case_file, **settings)
    except NoStripe as absent:
        return dict.fromkeys(["rho_gas", "rho_liq", "speed", "error", "growth_rate", "stable"]) | {
            "reason": str(absent)
        }


def _sample(folder: str, settings: dict[str, Any]) -> Result:
    from apm_fem.runs.tools import sample_table, write_samples

    case = _SampleSettings.build(None, settings)
    require(case.at, "Name the table of points with --at.")
    run = apm_fem.open_run(folder)
    if case.csv is None:
        return {"table": sample_table(run, case.at, case.time)}
    return {"points": write_samples(run, case.at, case.time, case.csv), "csv": str(case.csv)}


def _plot(folder: str, settings: dict[str, Any]) -> Result:
    paths = apm_fem.plot(folder, **_PlotSettings.build(None, settings).as_dict())
    return {path.stem: str(path) for path in paths}


def _info(folder: str | None, _: dict[str, Any]) -> Result:
    if folder is None:
        return apm_fem.info()
    run = apm_fem.open_run(folder)
    return {
        "summary": run.summary,
        "frames": len(run.times),
        "case": run.case,
        "versions": run.versions,
    }


def _calling(
    function: str, help: str, settings: type[Settings], operand: str = "[CASE.toml]", **others: Any
) -> Command:
    """A command that is one function of the library, on all ranks."""

    def action(operand: str | None, values: dict[str, Any]) -> Result:
        outcome = getattr(apm_fem, function)(operand, **values)
        return outcome if isinstance(outcome, dict) else outcome.summary

    return Command(help, settings, action, operand, parallel=True, **others)


COMMANDS = {
    "run": _calling("run", "solve the hydrodynamic equations", Case),
    "mc": _calling("mc", "simulate the lattice model by Monte Carlo", LatticeCase),
    "resume": _calling("resume", "continue or extend a run", ResumeSettings, "DIR"),
    "sample": Command(
        "evaluate a stored field at given points",
        _SampleSettings,
        _sample,
        "DIR",
        text=lambda result: result.get("table", "").rstrip() or listing(result),
    ),
    "plot": Command("draw a run's snapshot, profile and kymograph", _PlotSettings, _plot, "DIR"),
    "theory": Command(
        "homogeneous states and their stability", _TheorySettings, _theory, text=theory_text
    ),
    "converge": _calling(
        "converge",
        "refine a case, and estimate its errors",
        ConvergenceSettings,
        text=convergence_text,
    ),
    "compare": _calling(
        "compare", "run the lattice and the equations from one case", ComparisonSettings
    ),
    "transition": _calling(
        "transition", "locate the lattice's transition at epsilon = 0", TransitionSettings
    ),
    "stripe": Command(
        "solve for a stationary band or lane, and its stability",
        StripeSettings,
        _stripe,
        "[CASE.toml]",
        parallel=True,
        text=lambda result: (
            ""
            if "reason" in result
            else listing({k: v for k, v in result.items() if k != "profile"})
        ),
        failed=lambda result: result.get("reason"),
    ),
    "phase-diagram": _calling(
        "phase_diagram",
        "binodals, spinodals and stable stripes by continuation",
        PhaseDiagramSettings,
        text=phase_diagram_text,
    ),
    "sweep": _calling(
        "sweep",
        "repeat run or mc over a grid of parameters",
        SweepSettings,
        text=sweep_text,
        failed=lambda result: (
            result["failed"] and f"{result['failed']} of the points failed: see the table."
        ),
    ),
    "reproduce": Command(
        "compute the paper's figures into one HTML report",
        ReproduceSettings,
        lambda _, settings: apm_fem.reproduce(**settings),
        parallel=True,
        text=reproduction_text,
        failed=lambda result: "; ".join(result.get("failed", [])),
    ),
    "mesh": Command(
        "write a periodic gmsh mesh",
        MeshSettings,
        lambda _, settings: apm_fem.write_mesh(**settings),
    ),
    "info": Command("describe the installation, or a run", Settings, _info, "[DIR]", parallel=True),
}
