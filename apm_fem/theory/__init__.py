"""This package finds the homogeneous states of a model, and their linear stability.

Everything is derived from the model's own flip term, so it holds for any flip law. Every function
takes an `apm_fem.Model`. `summary`, `dispersion`, `fastest_mode` and `gas_spinodal` also take an
`apm_fem.System`, whose flips they close by the flip law poisson.

A quantity that does not exist raises `DoesNotExist`, whose message says why. `summary` reports such
a quantity as None, with that reason. A result outside the range of the flip law comes with a
`UserWarning`, which `summary` lists under "warnings" instead.
"""

from apm_fem.errors import DoesNotExist
from apm_fem.theory.dispersion import Mode, dispersion, fastest_mode, lambda_parallel, lambda_perp
from apm_fem.theory.homogeneous import magnetisation
from apm_fem.theory.onsets import critical_temperature, gas_spinodal, rho_star
from apm_fem.theory.report import summary, with_range_warnings
from apm_fem.theory.spinodals import epsilon_star, epsilon_star_expansions, liquid_spinodal

# Only these public names warn. The package's own loops import the functions from their modules.
dispersion = with_range_warnings(dispersion, "rho0")
fastest_mode = with_range_warnings(fastest_mode, "rho0")
lambda_parallel = with_range_warnings(lambda_parallel, "rho0")
lambda_perp = with_range_warnings(lambda_perp, "rho0")
magnetisation = with_range_warnings(magnetisation, "rho0")
gas_spinodal = with_range_warnings(gas_spinodal, "result")
liquid_spinodal = with_range_warnings(liquid_spinodal, "result")
rho_star = with_range_warnings(rho_star, "result")
epsilon_star = with_range_warnings(epsilon_star, "rho_star")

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
