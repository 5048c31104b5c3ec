"""The lattice's approach to the equations."""

import numpy as np
import pytest
from support import orders

import apm_fem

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
