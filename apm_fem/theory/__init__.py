"""This package finds the homogeneous states of a model, and their linear stability.

Everything is derived from the model's own flip term, so it holds for any flip law. Every function
takes an `apm_fem.Model`. A quantity that does not exist raises `DoesNotExist`, whose message says
why. `summary` reports such a quantity as None, with that reason.
"""

from apm_fem.errors import DoesNotExist
from apm_fem.theory.dispersion import Mode, dispersion, fastest_mode, lambda_parallel, lambda_perp
from apm_fem.theory.homogeneous import magnetisation
from apm_fem.theory.onsets import critical_temperature, gas_spinodal, rho_star
from apm_fem.theory.report import summary
from apm_fem.theory.spinodals import epsilon_star, epsilon_star_expansions, liquid_spinodal

__all__ = [
    "DoesNotExist",
    "Mode",
    "critical_temperature",
    "dispersion",
    "epsilon_star",
    "epsilon_star_expansions",
    "fastest_mode",
    "gas_spinodal",
    "lambda_parallel",
    "lambda_perp",
    "liquid_spinodal",
    "magnetisation",
    "rho_star",
    "summary",
]
