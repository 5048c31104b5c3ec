# shim
from apm_fem.analysis.lattice_averages import OrderAverages  # noqa
