from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from apm_fem import InputError
from apm_fem.cases.case_file import case_text
from apm_fem.cases.request import read_case
from apm_fem.cases.solvers import Case


@given(
    beta=st.floats(0, 1.4),
    N=st.integers(3, 999),
    path=st.text(
        st.characters(blacklist_categories=["Cs"], blacklist_characters="\0\ufffd"), min_size=1
    ),
    steady=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_case_round_trip(beta, N, path, steady, encoding):
    case = Case(beta=beta, N=N, init_file="/data/a" + path, until_steady=steady)
    Path("c.toml").write_bytes(
        case_text(case.stored(), case.given).replace("\n", "\r\n").encode(encoding)
    )
    assert read_case(Case, "c.toml", {}).stored() == case.stored()


@pytest.mark.parametrize(
    "text",
    [
        '[model]\n BETA = 0.6 \n\n[numerics]\nn = 40.0\nInit-File = "data/a.csv"',
        'My first case\n\nbeta = 0.6\nN = 40\ninit_file = "data/a.csv"',
        'beta = 0,6\nN = 40\ninit_file = "data/a.csv"',
    ],
)
def test_case_files_as_people_type_them(text):
    Path("cases").mkdir()
    Path("cases/c.toml").write_text(text)
    case = read_case(Case, "cases/c.toml", {})
    assert (case.beta, case.N, case.init_file) == (0.6, 40, Path("cases/data/a.csv").absolute())


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("epsilom = 1", "Did you mean 'epsilon'"),
        ("beta = 1\nBeta = 2", "twice"),
        ("beta 0.6\nN = 40", "line 1"),
        ("N = 1,000", "thousands"),
        ("format = 4", "Upgrade"),
        ("beta = true", "must be a finite number"),
    ],
)
def test_faulty_case_files(text, cause):
    Path("c.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_case(Case, "c.toml", {})
