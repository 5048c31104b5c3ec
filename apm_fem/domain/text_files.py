# shim
from apm_fem.domain.user_files import decode  # noqa
from apm_fem.domain.user_files import naming  # noqa
