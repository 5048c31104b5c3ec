"""Transients of every open model in every method, and the power of the tests of both regimes."""

import numpy as np
import pytest
from micro.master_equation import SIGNIFICANCE, Tiny, assert_size_and_power, p_values
from micro.open_models import (
    EXAMPLES,
    METHODS,
    STATIONARY_SAMPLES,
    TRANSIENT_SAMPLES,
    Example,
    assert_follows_master_equation,
    laws,
    transient_samples,
)

pytestmark = pytest.mark.validation


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", EXAMPLES)
def test_transient(name, method):
    assert_follows_master_equation(name, method, "transient")


@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.parametrize(
    ("regime", "samples"), [("stationary", STATIONARY_SAMPLES), ("transient", TRANSIENT_SAMPLES)]
)
def test_power(name, regime, samples):
    right, *wrongs = laws(EXAMPLES[name], regime)
    assert_size_and_power(right, wrongs, samples)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("gamma", [0.02, 1])
def test_a_rule_that_peaks_beyond_the_sites_that_the_bound_has_seen(method, gamma):
    """At gamma = 1 thinning hands over to the other method on the way."""

    def peaked(own, other, total, a=None):
        return 0.1 if total < 35 else 4 if total < 38 else 80

    def truncated(own, other, total, a):
        return min(peaked(own, other, total), 4)

    tiny = Tiny(2, 0.5, 0.6, 56, 2, gamma=gamma, rule=peaked)
    example = Example(tiny, [{"rule": truncated}], peaked, start=(28, 0, 28, 0))
    # The number of particles in the second state.
    flipped = np.array(tiny.states)[:, 1::2].sum(axis=1)
    samples = np.array(list(transient_samples(example, method, 2000)))
    seen = np.bincount(samples[:, 1::2].sum(axis=1), minlength=57)
    right, wrong = (p_values(seen, np.bincount(flipped, x)) for x in laws(example, "transient"))
    assert right > SIGNIFICANCE > wrong
