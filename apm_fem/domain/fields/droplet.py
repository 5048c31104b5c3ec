# shim
from apm_fem.domain.initial_states import Droplet  # noqa
