"""A real Slurm and two real hosts, both on this machine. scripts/ has the trials."""

import json
import os
import sys
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, finish, mc, run, slow_disk, spawn

import apm_fem

pytestmark = pytest.mark.validation


def trial(name, **variables):
    variables["APM_FEM"] = str(Path(sys.executable).with_name("apm-fem"))
    code, output, errors = finish(spawn("bash", ROOT / "scripts" / name, env=variables), 600)
    if code == 77:
        pytest.skip(output)
    assert code == 0, output + errors


def summary(folder):
    return apm_fem.open_run(folder).summary


def test_slurm_script_through_a_time_limit_a_requeue_and_a_scancel():
    trial("try_slurm.sh", **slow_disk())
    first, last = json.loads(Path("at_the_limit.json").read_text()), summary("batch")
    assert [(one["stop_reason"], one["ranks"]) for one in (first, last)] == [("signal", 2)] * 2
    checkpoint = json.loads(Path("batch/checkpoint/state.json").read_text())
    assert 0 < first["t"] < last["t"] == checkpoint["state"]["solver"]["t"]
    assert set(np.diff(apm_fem.open_run("batch").times)) == {200}
    assert {"JobState=CANCELLED", "Restarts=1"} <= set(Path("job.txt").read_text().split())
    assert [summary(name)["ranks"] for name in ("shell1", "shell2")] == [1, 2]
    if "MPICH" in apm_fem.info()["mpi"]:
        assert [summary(name)["ranks"] for name in ("pmi2", "task0", "task1")] == [2, 1, 1]
        assert "separate copy" in Path("copies.log").read_text()
        assert not Path("copies").exists()


def test_one_job_on_two_hosts_with_caches_of_their_own():
    trial("try_two_hosts.sh")
    assert json.loads(Path("stopped.json").read_text())["stop_reason"] == "signal"
    spread = apm_fem.open_run("equations")
    whole = run(**spread.case)
    assert (spread.summary["ranks"], spread.times.tolist()) == (2, whole.times.tolist())
    assert spread.densities() == pytest.approx(whole.densities(), abs=1e-9)
    lattice = apm_fem.open_run("lattice")
    assert lattice.summary["m_max"] == mc(**lattice.case).summary["m_max"]
    for host in ("host2", "host3"):
        cached = {name.partition("-")[0] for name in Path(f"{host}.cache").read_text().split()}
        assert {"forms", "kernels", "numba"} <= cached
        # Far more than the launcher alone would send: each step has several messages.
        packets = json.loads(Path(f"{host}.json").read_text())[0]["stats64"]["tx"]["packets"]
        assert packets > 10 * spread.summary["steps"]
    assert not [name for name in os.listdir() if name.startswith(".apm-fem")]
