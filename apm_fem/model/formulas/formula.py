# shim
from apm_fem.model.formula import ARITHMETIC  # noqa
from apm_fem.model.formula import COMPARISONS  # noqa
from apm_fem.model.formula import FUNCTIONS  # noqa
from apm_fem.model.formula import Formula  # noqa
