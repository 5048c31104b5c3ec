"""The commands. Each takes its operand and its settings, and returns what is to be printed."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import apm_fem
from apm_fem.cases.equations import Case
from apm_fem.cases.kinds import NON_NEGATIVE, NUMBER, PATH, SWITCH, list_of
from apm_fem.cases.lattice import LatticeCase
from apm_fem.cases.model import DEFAULT_DENSITY, DensitySettings, EquationModelSettings
from apm_fem.cases.output import ConsoleSettings, ResumeSettings
from apm_fem.cases.request import read_case
from apm_fem.cases.settings import Settings, Values, setting
from apm_fem.cli import text
from apm_fem.errors import NoStripe, StripeNotFound, require
from apm_fem.launch.console import Console
from apm_fem.launch.job import Job
from apm_fem.paper.interface import ReproduceSettings
from apm_fem.storage.mesh_export import MeshSettings
from apm_fem.studies.comparison.interface import ComparisonSettings
from apm_fem.studies.convergence.interface import ConvergenceSettings
from apm_fem.studies.lattice_diagram.interface import LatticeDiagramSettings
from apm_fem.studies.stripes.interface import StripeSettings
from apm_fem.studies.sweep.interface import SweepSettings
from apm_fem.studies.transition.interface import TransitionSettings


@dataclass(frozen=True)
class Command:
    """`action` is a function of the library, by its name, or one of this file."""

    action: str | Callable[[Any, Values], Any]
    settings: type[Settings]
    operand: str = "[CASE.toml]"
    parallel: bool = True
    as_text: Callable[[Any], str] = text.listing

    def __call__(self, operand: str | None, values: Values) -> Any:
        if callable(self.action):
            return self.action(operand, values)
        outcome = getattr(apm_fem, self.action)(*[operand] * bool(self.operand), **values)
        return outcome if isinstance(outcome, dict) else outcome.summary


class _FrameSettings(Settings, section="output"):
    time: float = setting(None, NON_NEGATIVE, "the time of a stored field (the last)")


class _SampleSettings(_FrameSettings, section="output"):
    at: Path = setting(None, PATH, "a table with the columns x and y")
    csv: Path = setting(None, PATH, "the file to write (standard output)")


class _PlotSettings(_FrameSettings, section="output"):
    movie: bool = setting(False, SWITCH, "also a movie of all stored fields")
    out: Path = setting(None, PATH, "the folder for the pictures (DIR/plots)")


class _TheorySettings(DensitySettings, EquationModelSettings, ConsoleSettings, section="output"):
    k: tuple[float, ...] = setting(None, list_of(NUMBER), "also all modes at the wavevector KX KY")
    out: Path = setting(None, PATH, "a folder to draw the pictures into")


def _theory(case_file: str | None, settings: Values) -> Values:
    case = read_case(_TheorySettings, case_file, settings)
    model, rho0, job = case.model(), case.rho0 or DEFAULT_DENSITY, Job.of(case, alone=True)
    result: Values = dict(apm_fem.theory.summary(model, rho0, case.k))
    if case.angles:
        rescaled = {"epsilon", "epsilon_star", "epsilon_star_quadratic", "epsilon_star_linear"}
        result |= {name: result[name] and result[name] / (model.q - 1) for name in rescaled}
    if case.out:
        result["pictures"] = list(map(str, apm_fem.plot_theory(model, rho0, case.out)))
    return result | {"warnings": list(job.console.warnings.values())}


def _stripe(case_file: str | None, settings: Values) -> Any:
    try:
        return apm_fem.stripe(case_file, **settings)
    except NoStripe as absent:
        exists = None if isinstance(absent, StripeNotFound) else False
        names = ["rho_gas", "rho_liq", "speed", "error", "growth_rate", "stable"]
        return dict.fromkeys(names) | {"exists": exists, "reason": str(absent)}


def _sample(folder: str, settings: Values) -> Values:
    from apm_fem.cli.samples import sample_table, write_samples

    case = read_case(_SampleSettings, None, settings)
    require(case.at, "Name the table of points with --at.")
    run = apm_fem.open_run(folder)
    console = Console(speaks=True, quiet=True)
    if case.csv is None:
        result: Values = {"table": sample_table(run, case.at, case.time, console)}
    else:
        count = write_samples(run, case.at, case.time, case.csv, console)
        result = {"points": count, "csv": str(case.csv)}
    return result | {"warnings": list(console.warnings.values())}


def _plot(folder: str, settings: Values) -> Values:
    paths = apm_fem.plot(folder, **read_case(_PlotSettings, None, settings).given)
    return {path.stem: str(path) for path in paths}


def _info(folder: str | None, _: Values) -> Values:
    if folder is None:
        return apm_fem.info()
    run = apm_fem.open_run(folder)
    described = {"summary": run.summary, "frames": len(run.times)}
    return described | {"case": run.case, "versions": run.versions}


COMMANDS = {
    "run": Command("run", Case),
    "mc": Command("mc", LatticeCase),
    "resume": Command("resume", ResumeSettings, "DIR"),
    "sample": Command(_sample, _SampleSettings, "DIR", parallel=False),
    "plot": Command(_plot, _PlotSettings, "DIR", parallel=False),
    "theory": Command(_theory, _TheorySettings, parallel=False, as_text=text.theory_text),
    "converge": Command("converge", ConvergenceSettings, as_text=text.convergence_text),
    "compare": Command("compare", ComparisonSettings, as_text=text.comparison_text),
    "transition": Command("transition", TransitionSettings),
    "stripe": Command(_stripe, StripeSettings),
    "phase-diagram": Command("phase_diagram", LatticeDiagramSettings, as_text=text.diagram_text),
    "sweep": Command("sweep", SweepSettings, as_text=text.sweep_text),
    "reproduce": Command("reproduce", ReproduceSettings, "", as_text=text.reproduction_text),
    "mesh": Command("write_mesh", MeshSettings, "", parallel=False),
    "info": Command(_info, Settings, "[DIR]"),
}
