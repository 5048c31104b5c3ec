"""The q-state active Potts model of flocking.

The names in `__all__`, here and in `apm_fem.theory`, are the public interface. All other modules
are internal and may change. Names are loaded on first use, so that importing this is instant.
"""

import importlib
from typing import TYPE_CHECKING, Any

from apm_fem.environment import use_one_thread
from apm_fem.errors import InputError, Interrupted, NumericalError

if TYPE_CHECKING:
    from apm_fem.model.equations import Model
    from apm_fem.plots.run_pictures import plot
    from apm_fem.plots.theory_pictures import plot_theory
    from apm_fem.runs.entry import resume, run
    from apm_fem.runs.reader import Run, open_run
    from apm_fem.runs.tools import info, write_mesh
    from apm_fem.studies.convergence import converge

use_one_thread()

__version__ = "0.1.0"
__all__ = [
    "InputError",
    "Interrupted",
    "Model",
    "NumericalError",
    "Run",
    "converge",
    "info",
    "open_run",
    "plot",
    "plot_theory",
    "resume",
    "run",
    "write_mesh",
]

_HOMES = {
    "model.equations": ["Model"],
    "plots.run_pictures": ["plot"],
    "plots.theory_pictures": ["plot_theory"],
    "runs.entry": ["resume", "run"],
    "runs.reader": ["Run", "open_run"],
    "runs.tools": ["info", "write_mesh"],
    "studies.convergence": ["converge"],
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
