# shim
from apm_fem.cases.solvers import LatticeCase, LatticeProblem  # noqa
