"""Runs on several ranks give the serial results. The cases for two ranks use one MPI job."""

import json
import sys

import numpy as np
import pytest
from support import DATA, SMALL, finish, load_csv, run, spawn

import apm_fem

EACH_IN_TURN = """
import json, sys, apm_fem
for folder, case in json.loads(sys.argv[1]).items():
    apm_fem.run(**case, out=folder, quiet=True)
"""


def authors_case(name, **settings):
    folder = DATA / name
    case = json.loads((folder / "case.json").read_text())
    if name.startswith("freefem"):
        case["mesh"] = str(folder / "mesh.msh")
    return case | {"init_file": str(folder / "initial.csv"), "rtol": 1e-12} | settings


SHORT = SMALL | {"unstructured": True, "N": 8, "dt": 0.1, "tmax": 0.5, "rtol": 1e-12}
SHORT_ACCURATE = SHORT | {"scheme": "accurate", "q": 6, "beta": 0.65}
CASES = {
    "freefem_q4-tuned": authors_case("freefem_q4"),
    "freefem_q6-tuned": authors_case("freefem_q6"),
    "freefem_q4-assembled": authors_case("freefem_q4", assembled=True),
    "freefem_q6-assembled": authors_case("freefem_q6", assembled=True),
    "soft_core-tuned": authors_case("soft_core"),
    "accurate": SHORT_ACCURATE | {"degree": 1},
    "paper": SHORT | {"degree": 2},
}


@pytest.fixture(scope="module")
def on_two_ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("two_ranks")
    job = spawn(sys.executable, "-c", EACH_IN_TURN, json.dumps(CASES), ranks=2, cwd=folder)
    code, _, errors = finish(job, timeout=300)
    assert code == 0, errors
    return {name: apm_fem.open_run(folder / name) for name in CASES}


@pytest.mark.parametrize("name", [name for name in CASES if "-" in name])
def test_authors_trajectories(on_two_ranks, name):
    result, expected = on_two_ranks[name], load_csv(DATA / name.split("-")[0] / "final.csv")
    tolerance = 1e-11 if name.startswith("freefem") else 5e-11
    assert result.summary["ranks"] == 2
    assert np.abs(result.sample(expected[:, :2]) - expected[:, 2:]).max() < tolerance


@pytest.mark.parametrize("name", ["accurate", "paper"])
def test_two_ranks_do_not_change_the_result(on_two_ranks, name):
    assert on_two_ranks[name].densities() == pytest.approx(
        run(**CASES[name]).densities(), abs=1e-10
    )


@pytest.mark.validation
def test_three_ranks_do_not_change_the_result():
    serial, parallel = (run(**SHORT_ACCURATE, degree=4, ranks=ranks) for ranks in (1, 3))
    assert parallel.densities() == pytest.approx(serial.densities(), abs=1e-10)
