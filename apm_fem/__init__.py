"""The q-state active Potts model of flocking.

The names in `__all__`, here and in `apm_fem.theory`, are the public interface. All other modules
are internal and may change. Names are loaded on first use, so that importing this is instant.
"""

import importlib
from typing import TYPE_CHECKING, Any

from apm_fem.errors import InputError, Interrupted, NoStripe, NumericalError
from apm_fem.launch.environment import use_one_thread

if TYPE_CHECKING:
    from apm_fem.model.parameters import Model
    from apm_fem.paper.reproduce import reproduce
    from apm_fem.plots.run_pictures import plot
    from apm_fem.plots.theory_pictures import plot_theory
    from apm_fem.runs.commands import mc, resume, run
    from apm_fem.runs.tools import info, write_mesh
    from apm_fem.storage.run import Run, open_run
    from apm_fem.studies.comparison import compare
    from apm_fem.studies.convergence import converge
    from apm_fem.studies.phase_diagram import phase_diagram
    from apm_fem.studies.stripe import stripe
    from apm_fem.studies.sweep import sweep
    from apm_fem.studies.transition import transition

use_one_thread()

__version__ = "0.1.0"
__all__ = [
    "InputError",
    "Interrupted",
    "Model",
    "NoStripe",
    "NumericalError",
    "Run",
    "compare",
    "converge",
    "info",
    "mc",
    "open_run",
    "phase_diagram",
    "plot",
    "plot_theory",
    "reproduce",
    "resume",
    "run",
    "stripe",
    "sweep",
    "transition",
    "write_mesh",
]

_HOMES = {
    "model.parameters": ["Model"],
    "plots.run_pictures": ["plot"],
    "plots.theory_pictures": ["plot_theory"],
    "runs.commands": ["mc", "resume", "run"],
    "storage.run": ["Run", "open_run"],
    "runs.tools": ["info", "write_mesh"],
    "studies.convergence": ["converge"],
    "studies.comparison": ["compare"],
    "paper.reproduce": ["reproduce"],
    "studies.phase_diagram": ["phase_diagram"],
    "studies.stripe": ["stripe"],
    "studies.sweep": ["sweep"],
    "studies.transition": ["transition"],
}


def __getattr__(name: str) -> Any:
    if name == "theory":
        return importlib.import_module("apm_fem.theory")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"apm_fem.{home}"), name)
    raise AttributeError(f"module 'apm_fem' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "theory", "__version__"]
