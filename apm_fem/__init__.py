"""The q-state active Potts model of flocking.

The names in `__all__`, here and in `apm_fem.theory`, are the public interface. All other modules
are internal and may change. Names are loaded on first use, so that importing this is instant.
"""

import importlib
from typing import TYPE_CHECKING, Any

from apm_fem.errors import InputError, Interrupted, NoStripe, NumericalError, StripeNotFound
from apm_fem.launch.threads import use_one_thread

if TYPE_CHECKING:
    from apm_fem.model.flips import FlipLaw
    from apm_fem.model.parameters import Model
    from apm_fem.paper.reproduce import reproduce
    from apm_fem.plots.run_pictures import plot
    from apm_fem.plots.theory_pictures import plot_theory
    from apm_fem.runs.commands import mc, resume, run
    from apm_fem.storage.mesh_export import write_mesh
    from apm_fem.storage.provenance import info
    from apm_fem.storage.run import Run, open_run
    from apm_fem.studies.comparison.study import compare
    from apm_fem.studies.convergence.study import converge
    from apm_fem.studies.stripes.phase_diagram import phase_diagram
    from apm_fem.studies.stripes.stripe import stripe
    from apm_fem.studies.sweep.study import sweep
    from apm_fem.studies.transition.study import transition

use_one_thread()

__version__ = "0.2.0"
_HOMES = {
    "FlipLaw": "model.flips",
    "Model": "model.parameters",
    **dict.fromkeys(["Run", "open_run"], "storage.run"),
    **dict.fromkeys(["run", "mc", "resume"], "runs.commands"),
    "info": "storage.provenance",
    "write_mesh": "storage.mesh_export",
    "plot": "plots.run_pictures",
    "plot_theory": "plots.theory_pictures",
    "converge": "studies.convergence.study",
    "compare": "studies.comparison.study",
    "phase_diagram": "studies.stripes.phase_diagram",
    "stripe": "studies.stripes.stripe",
    "sweep": "studies.sweep.study",
    "transition": "studies.transition.study",
    "reproduce": "paper.reproduce",
}
__all__ = ["InputError", "Interrupted", "NoStripe", "NumericalError", "StripeNotFound", *_HOMES]


def __getattr__(name: str) -> Any:
    if name == "theory":
        return importlib.import_module("apm_fem.theory")
    if name in _HOMES:
        return getattr(importlib.import_module(f"apm_fem.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'apm_fem' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "theory", "__version__"]
