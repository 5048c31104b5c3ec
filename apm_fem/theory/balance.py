# shim
from apm_fem.theory.onsets import ordering_rate_of as balance_of  # noqa
