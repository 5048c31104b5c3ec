import numpy as np
import pytest

from apm_fem import InputError, Model
from apm_fem.fem.kernels import compiler
from apm_fem.fem.kernels.compiler import Kernels
from apm_fem.fem.kernels.flips import NodalFlips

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


@pytest.mark.parametrize("insists", [False, True])
def test_fast_math_is_turned_off_or_refused(insists, monkeypatch, tmp_path):
    fast = "-fassociative-math -fno-signed-zeros -fno-trapping-math" if insists else ""
    (tmp_path / "icx").write_text(f'exec cc -ffast-math "$@" {fast}')
    monkeypatch.setenv("CC", f"sh {tmp_path}/icx")
    monkeypatch.setattr(compiler, "cache_folder", lambda: tmp_path)
    monkeypatch.setattr(compiler, "_library", compiler._library.__wrapped__)
    model, densities = Model(4, 0.8, 0.5, flip_law="sinh"), np.array([[1.1, 0.2, 0.3, 0.4]])
    if insists:
        with pytest.raises(InputError, match="fast math"):
            NodalFlips(model)
    else:
        NodalFlips(model)(densities, term := np.empty((1, 4)))
        assert term == pytest.approx(model.flip_term(densities), abs=1e-13)
