# shim
from apm_fem.analysis.stripe_profile import plateau_offsets  # noqa
