# shim
from apm_fem.errors import DoesNotExist  # noqa
from apm_fem.errors import or_none  # noqa
