import json
import sys
from pathlib import Path

import numpy as np
import pytest
from support import COMMAND, SMALL, cli, finish, flags, load_csv, spawn

import apm_fem

KEYS = "t steps rho_min rho_max rho_mean pattern speed stop_reason seconds_stepping unknowns ranks"


def test_one_json_object_from_two_ranks():
    words = flags(**SMALL, init="gas", petsc_options="-ksp_monitor", seed=1, json=True)
    code, output, errors = finish(spawn(*COMMAND, "run", *words, ranks=2))
    summary = json.loads(output)
    assert code == 0
    assert set(KEYS.split()) <= summary.keys()
    assert (summary["ranks"], summary["unknowns"], summary["speed"]) == (2, 576, None)
    assert "Residual norm" in errors
    assert "t = 2 of 2" in errors


def test_flags_win_over_the_case_file(capfd):
    Path("case.toml").write_text(
        'beta = 0.7\nmesh = "absent.msh"\ninit-file = "absent.csv"\ntmax = 9'
    )
    code, summary, _ = cli(capfd, "run", "case.toml", "-epsilon", 1, init="lane", **SMALL)
    case = apm_fem.open_run(summary["out"]).case
    assert (code, case["beta"], case["epsilon"], case["tmax"]) == (0, 0.7, 1, 2)


def test_sample_keeps_the_order_of_the_points(capfd):
    cli(capfd, "run", out="r", **SMALL)
    Path("at.csv").write_text("x,y\n5.5,1\n-6.5,25\n0,0\n")
    assert cli(capfd, "sample", "r", at="at.csv", csv="out.csv", time=0)[0] == 0
    assert Path("out.csv").read_text().startswith("x,y,rho,rho_1,rho_2,rho_3,rho_4\n5.5,1.0,")
    table = load_csv("out.csv")
    assert table[:, 3:] == pytest.approx(
        apm_fem.open_run("r").sample([[5.5, 1], [5.5, 1], [0, 0]], 0)
    )
    assert cli(capfd, "sample", "r", at="at.csv", csv="at.csv")[0] == 2


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"epsilon": 3.5}, "[0, 3]"),
        ({"epsilon": -1e-3}, "[0, 3]"),
        ({"beta": 1, "J": 1.5}, "3/2"),
        ({"dt": 2}, "stability limit"),
        ({"dt": 0}, "above 0"),
        ({"rho0": "nan"}, "finite"),
        ({"q": 2.5}, "whole number"),
        ({"q": "inf"}, "--angles"),
        ({"q": 6, "N": 13}, "even N"),
        ({"N": 2}, "3 or more"),
        ({"N": 10**6}, "GB of memory"),
        ({"mesh": "m.msh"}, "exclude each other"),
        ({"init_file": "absent.csv"}, "absent.csv"),
        ({"init": "stripe"}, "band, lane"),
        ({"q": 5, "state": 2}, "does not close"),
        ({"epsilom": 1}, "Did you mean 'epsilon'"),
        ({"petsc_options": "-ksp_type nonsense"}, "nonsense"),
    ],
)
def test_bad_input_is_named_before_anything_is_written(settings, cause, capfd):
    code, output, errors = cli(capfd, "run", **SMALL | settings)
    assert (code, output) == (2, None)
    assert cause in errors
    assert not list(Path().iterdir())


def test_bad_input_on_rank_0_ends_all_ranks_with_one_message():
    code, _, errors = finish(spawn(*COMMAND, "run", "--mesh", "absent.msh", ranks=2))
    assert (code, errors.count("absent.msh")) == (2, 1)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"petsc_options": "-ksp_max_it 1"}, "diverged"),
        ({"petsc_options": "-ksp_type preonly"}, "relative residual"),
        (
            {"beta": 1.2, "epsilon": 3, "init": "lane", "rho0": 0.6, "L": 60, "tmax": 200},
            "total density",
        ),
    ],
)
def test_numerical_failure_keeps_the_last_good_state(settings, cause, capfd):
    code, output, errors = cli(capfd, "run", out="r", **SMALL | settings)
    failed = apm_fem.open_run("r")
    assert (code, output, failed.summary["stop_reason"]) == (1, None, "failed")
    assert cause in errors
    assert failed.times[-1] == failed.summary["t"]
    assert failed.densities().sum(axis=1).min() > 0


def test_nan_is_a_numerical_failure(monkeypatch, capfd):
    monkeypatch.setattr(
        "apm_fem.fem.schemes.step_solvers.TunedStep.__call__", lambda _, old, __: old * np.nan
    )
    code, _, errors = cli(capfd, "run", **SMALL)
    assert (code, "NaN" in errors) == (1, True)


def test_info():
    code, output, _ = finish(spawn(*COMMAND, "info", "--json", ranks=2))
    report = json.loads(output)
    assert report["ranks"] == 2
    assert (code, report["apm_fem"]) == (0, apm_fem.__version__)
    assert Path(report["mpiexec"]).exists()


@pytest.mark.parametrize("threads", [None, "2"])
def test_one_thread_per_rank_unless_asked(threads):
    variables = ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"]
    setting = [
        *(f"-u{name}" for name in variables),
        *([f"OMP_NUM_THREADS={threads}"] if threads else []),
    ]
    script = "import apm_fem, os; print(os.environ['OPENBLAS_NUM_THREADS'])"
    assert finish(spawn("env", *setting, sys.executable, "-c", script))[1].strip() == (
        threads or "1"
    )


def test_help_loads_no_numerical_library():
    code, output, errors = finish(
        spawn(sys.executable, "-X", "importtime", *COMMAND[1:], "run", "--help")
    )
    assert (code, "--until-steady" in output, "numpy" in errors) == (0, True, False)
