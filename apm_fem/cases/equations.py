# shim
from apm_fem.cases.solvers import Case, EquationProblem, PAPER_STEP, SchemeSettings  # noqa
