# shim
from apm_fem.analysis.lattice_averages import Averages  # noqa
from apm_fem.analysis.lattice_averages import order_statistics  # noqa
from apm_fem.analysis.lattice_averages import time_averages  # noqa
from apm_fem.analysis.lattice_averages import with_errors  # noqa
from apm_fem.analysis.lattice_samples import History  # noqa
