import numpy as np
import pytest

from apm_fem import InputError, Model
from apm_fem.fem.kernels.compiler import Kernels

REALS, INTS = np.zeros(4), np.zeros(4, int)
OPERATOR = {"nodes": 1} | dict.fromkeys(["row_of", "starts", "columns", "value_starts"], INTS)
OPERATOR |= dict.fromkeys(["mass", "transport", "row_sums", "first", "second"], REALS)


@pytest.mark.parametrize(
    ("members", "claim"),
    [
        ({"row_of": INTS} | OPERATOR, r"offsetof\(Operator, row_of\)"),
        (OPERATOR | {"mass": INTS}, "->mass"),
        (OPERATOR | {"third": REALS}, "third"),
        (dict(list(OPERATOR.items())[:-1]), "sizeof"),
    ],
)
def test_a_struct_that_differs_from_its_declaration_does_not_compile(members, claim):
    kernels = Kernels("transport.c", Model(4, 0.75, 0.5), np.float64)
    kernels.bind("Operator", **OPERATOR)
    with pytest.raises(InputError, match=claim):
        kernels.bind("Operator", **members)
