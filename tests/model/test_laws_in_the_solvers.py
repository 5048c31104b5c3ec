"""The poisson law and users' laws in whole runs."""

import numpy as np
import pytest
from support import small_run

import apm_fem
from apm_fem import Model, theory


class Quintic(apm_fem.FlipLaw):
    def coupling(self, own, other, total):
        contrast = (own - other) / total
        return (3 * (own + other) - self.r) / total - 1 - 2 * contrast**2 - contrast**4


class QuinticFlow(Quintic):
    def flow(self, own, other, total, bias):
        return self.coupling(own, other, total) * (own - other)


def glauber(own, other, total, q, beta_J):
    return 1 - np.tanh(q * beta_J * (own - other - 1) / total)


def metropolis(own, other, total, q, beta_J):
    return min(1, np.exp(-2 * q * beta_J * (own - other - 1) / total))


@pytest.mark.parametrize(
    ("settings", "density"),
    [
        ({"field": [0.05, 0, 0, 0]}, 3),
        ({"flip_rule": metropolis, "scheme": "accurate"}, 6),
        pytest.param({"flip_rule": glauber}, 1000, marks=pytest.mark.validation),
        pytest.param({"field": [0.2, 0, 0, 0]}, 0.01, marks=pytest.mark.validation),
    ],
)
def test_a_uniform_poisson_liquid_settles_where_the_flows_balance(settings, density):
    start = density * np.array([0.85, 0.05, 0.05, 0.05])
    model = {"beta": 0.8, "flip_law": "poisson"} | settings
    result = small_run(**model, N=3, tmax=30, init=lambda x, y: start)
    model.pop("scheme", None)
    M = theory.magnetisation(Model(4, epsilon=0.5, **model), density)
    assert result.summary["m_1"] / density == pytest.approx(M, abs=1e-6)


def test_the_papers_scheme_steps_a_flow_as_it_does_the_same_coupling():
    first, second = (
        small_run(flip_law=law, rtol=1e-12).densities() for law in (Quintic, QuinticFlow)
    )
    assert second == pytest.approx(first, abs=1e-10)
