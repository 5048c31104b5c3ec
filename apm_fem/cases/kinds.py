# shim
from apm_fem.cases.settings import as_path, PATH, whole_between  # noqa
