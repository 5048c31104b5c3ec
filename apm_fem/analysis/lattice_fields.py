# shim
from apm_fem.analysis.pattern import LatticeViewer  # noqa
