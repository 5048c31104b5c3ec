# shim
from apm_fem.model.flips import cubic_coefficient  # noqa
