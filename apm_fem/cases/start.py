# shim
from apm_fem.cases.groups import StartSettings  # noqa
from apm_fem.cases.solvers import EquationProblem as PerturbationSettings  # noqa
