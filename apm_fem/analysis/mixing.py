# shim
from apm_fem.analysis.statistics import check_equilibration as mixing_of  # noqa
