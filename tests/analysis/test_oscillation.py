import numpy as np
import pytest
from scipy.signal import lfilter

from apm_fem.analysis.oscillation import find_oscillation

PERIOD = 2.448172


def means(z):
    return np.column_stack([1 + z.real, 1 - z.real, 1 + z.imag, 1 - z.imag])


def judged(path, interval=0.1, end=50):
    t = np.arange(0, end, interval)
    speeds = np.linalg.norm(means(path(t + 1e-6)) - means(path(t)), axis=1) / 1e-6
    return find_oscillation(t, [means(path(t))], np.mean(speeds**2) ** 0.5)


def cycle(t):
    return 0.3 * np.exp(2j * np.pi * t / PERIOD)


def excited(generator, samples, memory, period):
    """Return a damped oscillation that noise keeps up."""
    kicks = generator.normal(size=(samples + 300, 2)) @ [1, 1j]
    factor = np.exp(-1 / memory + 2j * np.pi / period)
    return lfilter([1], [1, -factor], kicks)[300:] / memory**0.5


@pytest.mark.parametrize(
    ("path", "interval"),
    [
        (cycle, 0.1),
        (cycle, 0.5),
        (lambda t: 0.3 * np.tanh(10 * cycle(t).real) + 0.1j * cycle(t).imag, 0.05),
        (lambda t: (cycle(t) ** 2).real * 4 + 0.3j * cycle(t).imag, 0.1),  # a figure of eight
    ],
)
def test_the_period_of_a_cycle(path, interval):
    found = judged(path, interval)
    assert found.oscillating and found.period == pytest.approx(PERIOD, rel=1e-3)


@pytest.mark.parametrize(
    ("path", "advice"),
    [
        (lambda t: cycle(t) * np.exp(-0.05 * t), None),
        (lambda t: cycle(t) * np.exp(-0.002 * t), "fades"),
        (lambda t: cycle(t) * np.exp(0.002 * t), "grows"),
        (lambda t: cycle(t / 5), "too few"),
        (lambda t: cycle(t) * (t < 25), None),
        (lambda t: 1e-4 * cycle(t), None),
        (lambda t: t / 100 + 0j, None),
        (lambda t: 0j * t, None),
    ],
)
def test_what_is_no_sustained_cycle(path, advice):
    found = judged(path)
    assert (found.oscillating, found.period) == (False, None)
    assert advice in found.advice if advice else found.advice is None


@pytest.mark.parametrize("interval", [0.8, 2, 2.4, PERIOD])
def test_an_aliased_cycle_gets_no_period(interval):
    found = judged(cycle, interval, end=2000)
    assert (found.oscillating, found.period) == (None, None)
    assert "--series-every" in found.advice


@pytest.mark.parametrize(("memory", "period"), [(0.1, np.inf), (10, np.inf), (20, 10)])
def test_noise_does_not_oscillate(memory, period):
    generator, t = np.random.default_rng(0), np.arange(400.0)
    for _ in range(30):
        series = means(0.1 * excited(generator, len(t), memory, period))
        assert find_oscillation(t, [series], 0, noisy=True).oscillating is False


def test_the_error_bar_of_a_noisy_period_covers_it():
    generator, t, scores = np.random.default_rng(0), np.arange(600.0), []
    for _ in range(60):
        phases = np.cumsum(2 * np.pi / 20 + 0.08 * generator.normal(size=len(t)))
        series = means(0.3 * np.exp(1j * phases) + 0.02 * generator.normal(size=len(t)))
        found = find_oscillation(t, [series], 0, noisy=True)
        scores.append((found.period - 20) / found.error)
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.3
