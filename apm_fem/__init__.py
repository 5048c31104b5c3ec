"""This package solves and simulates the q-state active Potts model of flocking.

The names in `__all__`, here and in `apm_fem.theory`, are the public interface. All other modules
are internal and may change. Names are loaded on first use, so that importing this is instant.
"""

import importlib
from typing import TYPE_CHECKING, Any

from apm_fem.errors import InputError, Interrupted, NoStripe, NumericalError, StripeNotFound
from apm_fem.launch.threads import use_one_thread

if TYPE_CHECKING:
    from apm_fem import theory
    from apm_fem.api import (
        compare,
        converge,
        info,
        mc,
        phase_diagram,
        reproduce,
        resume,
        run,
        stripe,
        sweep,
        transition,
        write_mesh,
    )
    from apm_fem.model.flips import FlipLaw
    from apm_fem.model.parameters import Model
    from apm_fem.model.system import System
    from apm_fem.plots.theory_pictures import plot_theory
    from apm_fem.runs.run import Run, open_run, plot
    from apm_fem.studies.result import Result

use_one_thread()

__version__ = "0.3.0"
_HOMES = {
    "FlipLaw": "model.flips",
    "Model": "model.parameters",
    **dict.fromkeys(["Run", "open_run", "plot"], "runs.run"),
    "System": "model.system",
    "Result": "studies.result",
    "plot_theory": "plots.theory_pictures",
}
__all__ = [
    "FlipLaw",
    "InputError",
    "Interrupted",
    "Model",
    "NoStripe",
    "NumericalError",
    "Result",
    "Run",
    "StripeNotFound",
    "System",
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


def __getattr__(name: str) -> Any:
    if name == "theory":
        return importlib.import_module("apm_fem.theory")
    if name in __all__:
        return getattr(importlib.import_module(f"apm_fem.{_HOMES.get(name, 'api')}"), name)
    raise AttributeError(f"module 'apm_fem' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "theory", "__version__"]
