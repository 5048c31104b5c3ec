import numpy as np
import pytest

from apm_fem.analysis.extrapolation import change_to_come, extrapolate


@pytest.mark.parametrize(
    ("values", "asymptotic"),
    [
        ([1 + h**2 + 0.5 * h**3 for h in (0.2, 0.1, 0.05)], True),
        ([1 + h**0.7 for h in (0.2, 0.1, 0.05)], False),
        ([1.01, 0.995, 1.008], False),
    ],
)
def test_error_bar_covers_the_limit(values, asymptotic):
    found = extrapolate(values, 2, 2, noise=0)
    assert found.asymptotic == asymptotic
    assert abs(found.value - 1) < found.error < 10 * abs(found.value - 1)


def test_diverging_values_get_no_error_error_bar():
    assert extrapolate([1, 1.1, 1.3], 2, 2, noise=0).error is None


def test_change_to_come_covers_a_decay_and_is_absent_without_one():
    means = (1 + np.exp(-(np.arange(3000) + 0.5) / 1000)).reshape(3, -1).mean(axis=1)
    assert change_to_come(*means) == pytest.approx(2 * np.exp(-3))
    assert change_to_come(1.1, 1.2, 1.3) is change_to_come(1.1, 1.2, 1.4) is None
