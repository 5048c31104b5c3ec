import numpy as np
import pytest
from scipy.signal import lfilter

from apm_fem.analysis.statistics import (
    Equilibration,
    Mean,
    binder_cumulant,
    check_equilibration,
    mean_of,
    variance,
)


def test_error_bars_allow_for_autocorrelation():
    noise = np.random.default_rng(0).normal(size=(300, 3000))
    series = lfilter([1], [1, -0.9], noise)[:, 200:]
    means = [mean_of([one]) for one in series]
    assert np.mean([mean.correlation_time for mean in means]) == pytest.approx(19, rel=0.1)
    assert np.std([mean.value / mean.error for mean in means]) == pytest.approx(1, abs=0.12)
    assert sum(mean.doubt is not None for mean in means) < 10
    assert mean_of([series[0] + np.linspace(0, 8, 2800)]).doubt
    cumulants = [binder_cumulant([one]) for one in series]
    assert np.std([u.value for u in cumulants]) == pytest.approx(
        np.mean([u.error for u in cumulants]), rel=0.25
    )


def autoregressive(seed, shape, time):
    """Stationary, with a variance of 1 and this integrated correlation time."""
    memory, noise = (time - 1) / (time + 1), np.random.default_rng(seed).normal(size=shape)
    noise[..., 1:] *= np.sqrt(1 - memory**2)
    return lfilter([1], [1, -memory], noise)


def rms_z(means):
    return np.sqrt(np.mean([(mean.value / mean.error) ** 2 for mean in means]))


def test_slow_tail_under_fast_noise_is_in_the_error_bar():
    # The tail has a twentieth of the variance, and five sixths of that of the mean.
    series = autoregressive(1, (150, 6000), 1) + 0.05**0.5 * autoregressive(2, (150, 6000), 100)
    passed = [mean for one in series if not (mean := mean_of([one])).doubt]
    assert len(passed) > 75
    assert rms_z(passed) == pytest.approx(1, abs=0.2)


def test_slow_observable_counts_for_a_fast_one():
    slow, fast = autoregressive(3, 1000, 200), autoregressive(4, 1000, 1)
    assert mean_of([fast]).doubt is None
    assert "slow" in mean_of([fast], check_equilibration({"fast": [fast], "slow": [slow]})).doubt


@pytest.mark.parametrize(("replicas", "length"), [(1, 400), (4, 150)])
def test_runs_that_barely_pass_are_covered(replicas, length):
    means = [mean_of(list(run)) for run in autoregressive(5, (200, replicas, length), 10)]
    passed = [mean for mean in means if not mean.doubt]
    assert len(passed) > 80
    assert rms_z(passed) == pytest.approx(1, abs=0.2)


def test_few_independent_values_have_students_error_bar():
    values = np.random.default_rng(6).normal(size=(1000, 6, 1))
    assert rms_z([mean_of(list(run)) for run in values]) == pytest.approx(1, abs=0.1)


NOISE = autoregressive(7, (8, 400), 2)


@pytest.mark.parametrize(
    ("replicas", "doubt"),
    [
        (NOISE[:1, :7], "too few samples"),
        (NOISE[:1] + np.linspace(0, 2, 400), "drifts"),
        (NOISE + 2 * np.exp(-np.arange(400) / 20), "drifts"),  # left by the burn-in
        (NOISE[:2] + np.array([[0], [1.5]]), "replicas disagree"),
        (NOISE[:2] * [[1], [5]], "replicas disagree"),
        (autoregressive(8, (1, 400), 30), "it spans"),
        (NOISE[:2] + np.array([[0], [0.6]]), "spans"),
    ],
)
def test_doubts(replicas, doubt):
    assert mean_of(list(NOISE[: len(replicas)])).doubt is None
    assert doubt in mean_of(list(replicas)).doubt


def test_constants():
    assert mean_of([np.ones(50)]) == Mean(1, 0)
    assert mean_of([np.ones(1)]).error is None
    assert mean_of([np.ones(50), np.zeros(50)]).doubt


def test_variance_of_a_short_series_is_unbiased():
    runs = autoregressive(9, (600, 1, 100), 10)
    values = [variance(list(run), Equilibration(10, 10, 1, None)).value for run in runs]
    assert runs.var(axis=2).mean() < 0.93
    assert np.mean(values) == pytest.approx(1, abs=0.07)
