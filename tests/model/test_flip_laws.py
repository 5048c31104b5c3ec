import numpy as np
import pytest
from support import small_run

from apm_fem import Model, theory


@pytest.mark.parametrize(("q", "beta"), [(2, 0.9), (4, 0.6), (6, 3.0)])
def test_exponential_law_is_the_lattices_mean_field(q, beta):
    rho = np.random.default_rng(0).uniform(0.05, 1, (20, q)) ** 3
    gain = np.exp(q * beta * (rho[:, :, None] - rho[:, None, :]) / rho.sum(axis=1)[:, None, None])
    expected = (rho[:, None, :] * gain - rho[:, :, None] / gain).sum(axis=2)
    assert Model(q, beta, 0.5, flip_law="exponential").flip_term(rho) == pytest.approx(
        expected, rel=1e-11
    )


def test_exponential_law_in_the_theory_and_in_both_schemes():
    model = Model(4, 0.6, 1.0, flip_law="exponential")
    M = theory.magnetisation(model, 2.0)
    assert pytest.approx(np.exp(2 * 4 * 0.6 * M)) == (1 + 3 * M) / (1 - M)
    assert theory.critical_temperature(Model(2, 1, 0, flip_law="exponential")) == pytest.approx(2)
    for scheme in ("paper", "accurate"):
        result = small_run(
            beta=0.6,
            flip_law="exponential",
            scheme=scheme,
            N=3,
            init=lambda x, y: [1, 0.3, 0.3, 0.4],
            tmax=15,
        )
        assert result.summary["m_1"] / 2 == pytest.approx(M, abs=1e-7)
