"""Every command that solves the equations has every warning and every option of the solver."""

import json
from pathlib import Path

import pytest
from support import cli

from apm_fem.runs.driver import Schedule

COMMANDS = {
    "run": ["--N", 4],
    "converge": ["--N", 4],
    "compare": ["--replicas", 2],
    "sweep": ["--N", 4, "--ranks", 1, "--vary", "epsilon=0.5"],
}


@pytest.mark.parametrize("command", COMMANDS)
def test_warnings_and_options_reach_every_command(command, capfd):
    cold = {"beta": 1.1, "rho0": 5, "init": "liquid", "L": 8, "tmax": 1, "out": "out"}
    code, result, errors = cli(capfd, command, *COMMANDS[command], **cold)
    assert code == 0
    assert any("negative" in warning for warning in result["warnings"])
    assert "density is negative" in errors
    (stored,) = (path for path in Path("out").glob("*.json") if path.name != "run.json")
    assert json.loads(stored.read_text())["warnings"] == result["warnings"]
    refused = cli(capfd, command, *COMMANDS[command], L=8, petsc_options="-ksp_type nonsense")
    assert refused[0] != 0
    assert "nonsense" in refused[2] + json.dumps(refused[1])


def test_schedule_merges_its_intervals_and_goes_on_from_a_time():
    assert list(Schedule(0.7, (0.3, 0.2))) == [0, 0.2, 0.3, 0.4, 0.6, 0.7]
    assert list(Schedule(0.7, (0.3,), last=0.35)) == [0.6, 0.7]
    assert list(Schedule(0, (1,))) == [0]
