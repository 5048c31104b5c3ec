import numpy as np
import pytest
from support import DATA, run

pytestmark = pytest.mark.validation


def test_poisson_front_against_fourier_collocation():
    def start(x, y):
        bump = 3.5 * np.exp(2 * (np.cos(2 * np.pi * (x / 200 - 0.3)) - 1))
        return [0.35 + bump, 0.35, 0.35, 0.35]

    model = {"beta": 0.8, "epsilon": 0.6, "gamma": 0.04, "flip_law": "poisson"}
    mesh = {"L": 200, "Ly": 60, "N": 200, "Ny": 3, "degree": 4}
    result = run(**model, **mesh, init=start, scheme="accurate", tol=1e-8, tmax=100)
    table = np.loadtxt(DATA / "poisson/converged.csv", delimiter=",", skiprows=1)
    assert result.sample(table[:, :2]) == pytest.approx(table[:, 2:], abs=2e-6)
