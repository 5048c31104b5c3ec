# shim
from apm_fem.model.parameters import has_source  # noqa
from apm_fem.model.parameters import lagged_flow  # noqa
