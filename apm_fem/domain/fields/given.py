# shim
from apm_fem.domain.user_values import from_function  # noqa
