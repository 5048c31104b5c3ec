"""A traced function gives what the function gives."""

import math

import numpy as np
import pytest

from apm_fem.model.tracing import trace


def nested(x, y):
    if x > y or not y < 2:
        return 3 if x == 1 else x / (x - y + 5)
    return max(x, y**2, 0.7)


FUNCTIONS = [
    nested,
    lambda x, y: 1 / x if x else y,
    lambda x, y: (-x) ** 3 + y**-2 + y**2.5 + y**0 + y**-0.3 + 2**x + y**x + (+x),
    lambda x, y: (
        np.float64(2) * x - np.array(3) / y + (np.float32(1) < x) + np.power(y, np.int8(2))
    ),
    lambda x, y: np.exp(x) + np.expm1(x) * np.log(y) + np.log1p(y) / np.sqrt(y),
    lambda x, y: np.sinh(x) - np.cosh(y) * np.tanh(x) + np.square(x) * np.reciprocal(y),
    lambda x, y: abs(x - y) + np.minimum(x, 1) * np.maximum(0.6, y) + np.clip(x, 0.2, y + 1),
    lambda x, y: np.where((x >= 1) & (y != 1) | (y <= 0.5), np.sign(x - 1), np.ones_like(x)),
    lambda x, y: y,
    lambda x, y: math.pi,
]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_on_numbers_and_on_arrays(function):
    formula = trace(function, ("x", "y"))
    x, y = np.reshape(np.meshgrid([-1.5, 0, 0.5, 1, 2.5], [0.5, 1, 1.7, 3]), (2, -1))
    points = list(zip(x.tolist(), y.tolist()))
    expected = pytest.approx([float(function(*point)) for point in points], rel=1e-14)
    assert [formula(*point) for point in points] == expected
    assert formula(x, y) + 0 * x == expected


def test_a_complex_step_passes_two_kinks_that_cancel():
    formula = trace(lambda x: min(1, np.exp(x)) - min(1, np.exp(-x)) + x * abs(x), ("x",))
    x = np.array([-1, 0, 1])
    assert formula(x + 1e-30j).imag / 1e-30 == pytest.approx(np.exp(-abs(x)) + 2 * abs(x))


def test_what_is_written_twice_is_computed_once_and_what_is_unused_not_at_all():
    formula = trace(lambda x, y: [np.log(y), np.sinh(3 * x) + np.cosh(3 * x)][1], ("x", "y"))
    assert [step[0] for step in formula.steps] == ["multiply", "sinh", "cosh", "add"]
    assert (formula.uses("x"), formula.uses("y")) == (True, False)
