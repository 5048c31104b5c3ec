# shim
from apm_fem.launch.environment import require_memory  # noqa
