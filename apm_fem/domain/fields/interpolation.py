# shim
from apm_fem.domain.interpolation import on_grid  # noqa
