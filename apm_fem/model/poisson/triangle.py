# shim
from apm_fem.model.poisson_table import recurrence  # noqa
