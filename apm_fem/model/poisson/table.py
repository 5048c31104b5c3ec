# shim
from apm_fem.model.poisson_table import PIECES  # noqa
from apm_fem.model.poisson_table import VACUUM  # noqa
from apm_fem.model.poisson_table import PolynomialPiece as Piece  # noqa
from apm_fem.model.poisson_table import PoissonTable as Table  # noqa
