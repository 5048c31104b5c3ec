# shim
from apm_fem.fem.space import sampler  # noqa
