# shim
from apm_fem.model.validity import model_warnings  # noqa
