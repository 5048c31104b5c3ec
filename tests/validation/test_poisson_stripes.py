import numpy as np
import pytest
from support import run

import apm_fem

pytestmark = pytest.mark.validation
BAND = {"flip_law": "poisson", "q": 4, "beta": 0.8, "rho0": 2.4}


def test_a_run_from_a_rough_start_ends_in_the_stationary_band():
    def start(x, y):
        return [0.3 + 1.2 * (1 + np.cos(2 * np.pi * x / 60)), 0.3, 0.3, 0.3]

    stripe = apm_fem.stripe(**BAND, epsilon=1.5, period=60)
    box = {"L": 60, "N": 40, "Ly": 4, "Ny": 3, "scheme": "accurate", "degree": 4, "tol": 1e-6}
    ended = run(**BAND, **box, epsilon=1.5, init=start, tmax=300).summary
    for name in ("rho_gas", "rho_liq", "speed"):
        assert ended[name] == pytest.approx(stripe[name], abs=1e-3)


def test_band_at_slow_flips():
    found = apm_fem.stripe(**BAND, gamma=0.01, epsilon=0.15, period=600)
    assert (found["rho_gas"], found["rho_liq"]) == pytest.approx((1.0, 3.4), abs=0.05)
