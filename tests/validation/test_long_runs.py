"""Kills at random moments, and memory over long runs."""

import sys

import pytest
from support import finish, kill_and_resume, spawn

pytestmark = pytest.mark.validation
PEAK = """import apm_fem; apm_fem.{}
print(*(line.split()[1] for line in open("/proc/self/status") if "VmHWM" in line))"""


@pytest.mark.parametrize(("command", "ranks"), [("run", 1), ("run", 2), ("mc", 1)])
def test_twenty_kills(command, ranks):
    kill_and_resume(command, kills=20, ranks=ranks)


@pytest.mark.parametrize(
    ("call", "few", "many"),
    [
        ("run(L=20, N=30, every=0.2, tmax=0.2 * {n}, quiet=True)", 300, 4000),
        ("mc(L=30, every=0.5, tmax=0.5 * {n}, quiet=True)", 300, 4000),
        (
            "sweep(vary='beta=0.6:0.8:{n}', L=20, N=30, tmax=1, ranks=1, overwrite=True, quiet=True)",
            20,
            300,
        ),
    ],
)
def test_memory_stays_flat(call, few, many):
    scripts = (PEAK.format(call.format(n=count)) for count in (few, few, many))
    _, short, long = (
        int(finish(spawn(sys.executable, "-c", script), 600)[1]) / 1024 for script in scripts
    )
    print(f"{call}: {short:.0f} MB, then {long:.0f} MB")
    assert long - short < 15
