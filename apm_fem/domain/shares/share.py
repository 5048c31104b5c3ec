# shim
from apm_fem.domain.nodes import Nodes as Places  # noqa
from apm_fem.domain.nodes import Nodes as Share  # noqa
