"""Transients of every open model in every method, and the power of the tests of both regimes."""

import numpy as np
import pytest
from micro.master_equation import SIGNIFICANCE, Tiny, assert_size_and_power, p_values
from micro.open_models import (
    EXAMPLES,
    METHODS,
    STATIONARY_SAMPLES,
    Example,
    assert_follows_master_equation,
    laws,
    transient_samples,
)

from apm_fem.micro import rates as lattice_rates

pytestmark = pytest.mark.validation


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", EXAMPLES)
def test_transient(name, method):
    assert_follows_master_equation(name, method, "transient")


@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.parametrize("regime", ["stationary", "transient"])
def test_power(name, regime):
    samples = STATIONARY_SAMPLES if regime == "stationary" else EXAMPLES[name].replicas
    right, *wrongs = laws(EXAMPLES[name], regime)
    assert_size_and_power(right, wrongs, samples)


@pytest.mark.parametrize(("gamma", "methods"), [(0.05, METHODS), (1, ["thinning"])])
def test_a_rule_that_peaks_beyond_the_sites_that_the_bound_has_seen(gamma, methods, monkeypatch):
    """At gamma = 1 thinning hands over to the other method on the way."""
    monkeypatch.setattr(lattice_rates, "_ENUMERATED", 7)

    def peaked(own, other, total, a=None):
        return 0.1 if total < 8 else 4 if total < 9 else 200

    def truncated(own, other, total, a):
        return min(peaked(own, other, total), 0.5)

    tiny = Tiny(2, 0.5, 0.6, 12, 2, gamma=gamma, rule=peaked)
    example = Example(tiny, [{"rule": truncated}], peaked, start=(6, 0, 6, 0), replicas=200)
    # The number of particles in the second state.
    flipped = np.array(tiny.states)[:, 1::2].sum(axis=1)
    right, wrong = (np.bincount(flipped, x) for x in laws(example, "transient"))
    for method in methods:
        samples = np.array(list(transient_samples(example, method)))
        seen = np.bincount(samples[:, 1::2].sum(axis=1), minlength=13)
        assert p_values(seen, right) > SIGNIFICANCE > p_values(seen, wrong), method
