# shim
from apm_fem.model.parameters import has_field  # noqa
