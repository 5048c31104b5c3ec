"""Faults of parallel jobs and of caches."""

import json
import os
import shutil
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from support import COMMAND, ROOT, SMALL, finish, flags, small_run, spawn

import apm_fem

FAILING = """
import sys, apm_fem
from apm_fem.fem.backend import MPI
from apm_fem.fem.schemes.step_solvers import Predictor
if MPI.COMM_WORLD.rank == int(sys.argv[1]):
    Predictor.record = lambda *_: 1 / 0
apm_fem.run(L=12, N=12, quiet=True)
"""


@pytest.mark.parametrize("rank", [0, 1])
def test_error_on_one_rank_ends_the_job(rank):
    code, _, errors = finish(spawn(sys.executable, "-c", FAILING, rank, ranks=2), timeout=60)
    assert code != 0
    assert f"Rank {rank} failed" in errors
    assert "ZeroDivisionError" in errors


@pytest.mark.parametrize("scheme", ["paper", "accurate"])
@pytest.mark.validation
def test_ranks_without_unknowns(scheme):
    case = {"N": 3, "scheme": scheme, "dt": 0.2, "rtol": 1e-12, "tmax": 0.4}
    crowded = small_run(**case, ranks=7)
    assert crowded.densities() == pytest.approx(small_run(**case).densities(), abs=1e-10)


def test_foreign_launcher_is_explained():
    import mpi4py.MPI

    foreign = "PMI_SIZE" if mpi4py.MPI.get_vendor()[0] == "Open MPI" else "OMPI_COMM_WORLD_SIZE"
    script = "from apm_fem.cli.main import main; print(main(['run']), main(['mc']))"
    _, codes, errors = finish(spawn(sys.executable, "-c", script, env={foreign: "4"}))
    assert (codes.split(), errors.count("separate copy")) == (["2", "2"], 2)
    assert not list(Path().iterdir())


@pytest.mark.validation
def test_kill_while_compiling_and_then_two_jobs_on_that_cache(tmp_path):
    cache = {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    first = spawn(*COMMAND, "run", *flags(**SMALL), env=cache)
    while not list(tmp_path.glob("cache/apm_fem/forms/*.c")):
        assert first.poll() is None
        time.sleep(0.002)
    os.killpg(first.pid, 9)
    finish(first)
    jobs = [spawn(*COMMAND, "run", *flags(**SMALL, ranks=n, json=True), env=cache) for n in (1, 2)]
    one, two = (json.loads(finish(job)[1]) for job in jobs)
    assert one["out"] != two["out"]
    assert one["rho_max"] == pytest.approx(two["rho_max"])


@pytest.mark.validation
def test_ranks_share_a_cold_numba_cache_that_an_edit_renews(tmp_path):
    shutil.copytree(ROOT / "apm_fem", "copy/apm_fem", ignore=shutil.ignore_patterns("__pycache__"))
    variables = {"XDG_CACHE_HOME": str(tmp_path / "cache"), "PYTHONPATH": str(tmp_path / "copy")}

    def result(ranks):
        words = flags(L=8, tmax=20, replicas=2, algorithm="paper", json=True)
        return json.loads(finish(spawn(*COMMAND, "mc", *words, ranks=ranks, env=variables))[1])[
            "m_max"
        ]

    before, callee = result(2), Path("copy/apm_fem/micro/random.py")
    callee.write_text(callee.read_text().replace("2.0**-53", "2.0**-54"))
    assert result(None) != before
    assert not list(Path("copy").rglob("*.nb[ic]"))


@pytest.mark.validation
def test_unwritable_cache(tmp_path):
    (tmp_path / "file").touch()
    code, output, _ = finish(
        spawn(
            *COMMAND,
            "run",
            *flags(**SMALL, ranks=2, json=True),
            env={"XDG_CACHE_HOME": str(tmp_path / "file")},
        )
    )
    assert (code, json.loads(output)["t"]) == (0, 2)


def test_paths_stay_text():
    name = "a b/é $x^$ <&> 100%"
    first = small_run(out=name)
    second = small_run(init_run=name, out=name + "\\again")
    assert second.case["init_run"] == str(Path(name).absolute())
    assert np.allclose(
        apm_fem.resume(second.folder, tmax=3, quiet=True).densities(0), first.densities()
    )
