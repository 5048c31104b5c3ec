import numpy as np
import pytest
from matplotlib.image import imread
from support import cli

import apm_fem


def wave(q, L):
    return lambda x, y: [
        1 + (0.8 + 0.5 * np.cos(2 * np.pi * x / L)) * q * (s == 0) for s in range(q)
    ]


@pytest.mark.parametrize(("q", "flip_rate"), [(2, "paper"), (4, "paper"), (6, "per-state")])
def test_linear_flips_agree_within_the_noise(q, flip_rate):
    case = {
        "q": q,
        "beta": 0,
        "epsilon": 0.8,
        "gamma": 0.3,
        "rho0": 8,
        "L": 48,
        "Ly": 8,
        "tmax": 2,
        "every": 1,
    }
    case |= {"init": wave(q, 48), "flip_rate": flip_rate, "replicas": 150, "quiet": True}
    right = apm_fem.compare(**case, r=0)
    assert right["quantitative"]
    for row in right["differences"]:
        assert row["profile_difference"] < 1.35 * row["profile_noise"] < 0.02
        assert abs(row["m_lattice"] - row["m_equations"]) < 3.5 * row["m_lattice_error"]
    wrong = apm_fem.compare(**case, r=3)
    assert not wrong["quantitative"]
    row = wrong["differences"][1]
    assert abs(row["m_lattice"] - row["m_equations"]) > 10 * row["m_lattice_error"]


def test_report(capfd):
    code, result, _ = cli(capfd, "compare", rho0=3, L=24, Ly=6, tmax=2, replicas=2, out="report")
    assert (code, result["quantitative"]) == (0, False)
    assert "Qualitative only" in result["expected"]
    assert result["equations"]["gamma"] == pytest.approx(np.exp(4 * 0.75 / 3) / 3)
    assert imread("report/comparison.png").std() > 0.05
