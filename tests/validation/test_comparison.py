"""The lattice's approach to the equations."""

import numpy as np
import pytest
from support import ROOT, orders

import apm_fem
from apm_fem.cases.commands import ComparisonSettings
from apm_fem.launch.job import Job
from apm_fem.runs.driver import Schedule, built_solver, drive
from apm_fem.studies.comparison.distance import Distance, overlaps

pytestmark = pytest.mark.validation


def test_difference_from_the_exponential_law_falls_like_one_over_the_density():
    def start(x, y):
        return [1 + (2 + np.cos(2 * np.pi * x / 48)) * (s == 0) for s in range(4)]

    case = {
        "beta": 0.4,
        "epsilon": 1,
        "flip_law": "exponential",
        "L": 48,
        "Ly": 6,
        "tmax": 1,
        "every": 1,
    }
    gaps = []
    for rho0 in (10, 20, 40, 80):
        row = apm_fem.compare(**case, rho0=rho0, init=start, replicas=24 * rho0, quiet=True)[
            "differences"
        ][-1]
        gaps.append(row["m_equations"] - row["m_lattice"])
        print(rho0, gaps[-1], row["m_lattice_error"])
    assert np.mean(orders(gaps)) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("q", [4, 6])
def test_distance_from_the_poisson_law_falls_with_gamma(q):
    example = ROOT / "examples" / f"limit_q{q}.toml"
    result = apm_fem.compare(example, gammas=[0.16, 0.04, 0.01], tmax=8, quiet=True)
    print(result["scan"])
    distances = [row["distance"] for row in result["scan"]]
    assert distances[0] > 2 * distances[1] > 4 * distances[2]
    assert [row["verdict"] for row in result["scan"][::2]] == ["disagree", "agree"]
    assert result["scan"][-1]["final_distance"] < 0.03


def test_band_in_the_limit_is_the_stationary_stripe():
    example = ROOT / "examples" / "limit_q4.toml"
    result = apm_fem.compare(example, steady=True, gammas=[0.06, 0.04, 0.02], tmax=3200, quiet=True)
    print(result["band"], result["verdict_reason"])
    assert len(result["band"]) == 3 and result["scan"][0]["rho_liq"] > 1.05 * 3.456
    assert result["verdict"] == "agree"
    for row in result["band"]:
        assert abs(row["difference"]) < 2 * row["difference_error"] < 0.025


@pytest.mark.parametrize("shift", [0, 1, 4])
def test_bar_of_the_distance_covers_on_the_lattice(shift):
    """A hundred comparisons of 16 replicas each, with their common mean moved by `shift` sites."""
    model = {"beta": 0.8, "epsilon": 0.6, "gamma": 0.3, "rho0": 2.4, "flip_law": "poisson"}
    case = ComparisonSettings(**model, L=60, Ly=4, replicas=1600, quiet=True)
    job = Job.of(case)
    with built_solver(case, job) as lattice:
        drive(lattice, job, Schedule(15, (15,)), lambda _: None)
    counts = lattice.ensemble.from_all(lattice.ensemble.each(lambda _, one: one.counts))
    profiles = np.reshape(counts, (100, 16, 4, 60, 4)).mean(axis=2)
    mean = profiles.mean(axis=(0, 1))
    expected = np.roll(mean, shift, axis=0)
    true = np.linalg.norm(mean - expected) / np.linalg.norm(expected)
    found = [Distance.of(overlaps(list(group), expected)) for group in profiles]
    z = np.sqrt(np.mean([((one.value - true) / one.error) ** 2 for one in found]))
    covered = np.mean([low <= true <= high for low, high in (one.bounds() for one in found)])
    print(true, z, covered)
    assert covered >= 0.9 and 0.5 < z < 1.3
