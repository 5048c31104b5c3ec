# shim
from apm_fem.domain.user_files import CASE_FILE  # noqa
from apm_fem.domain.user_files import reading  # noqa
