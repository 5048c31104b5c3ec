# shim
from apm_fem.fem.schemes.step_solvers import Predictor  # noqa
