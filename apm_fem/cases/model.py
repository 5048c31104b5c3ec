# shim
from apm_fem.cases.groups import FieldSettings, DEFAULT_DENSITY  # noqa
