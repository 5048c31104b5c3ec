"""The laws in C against NumPy."""

from pathlib import Path

import numpy as np
import pytest

from apm_fem import Model
from apm_fem.fem.kernels.flips import LawKernels, compiled_law
from apm_fem.model.flips import FlipLaw
from apm_fem.model.formula import FUNCTIONS
from apm_fem.model.parameters import lagged_flow

PRECISIONS = [np.float64, np.float32]


class Everything(FlipLaw):
    def one_way(self, own, other, total, bias):
        rate = min(2, np.exp(-self.beta_J * (own - other) / total - bias))
        rate += np.where((own > 0.2 * total) & (other <= 0.4 * total), 2**-own, own**1.3)
        rate += np.log(1 + total) * np.log1p(other) + abs(np.tanh(own - 1)) + np.expm1(-own) ** 2
        return own * rate / np.sqrt(total)

    def flow(self, own, other, total, bias):
        return self.one_way(other, own, total, -bias) - self.one_way(own, other, total, bias)


def probe(model, precision):
    kernels = LawKernels(str(Path(__file__).with_name("law_probe.c")), model, precision)
    kernels.bind("Probe")
    return kernels


def in_c(model, precision, densities, field=None):
    values = np.empty((3, len(densities), len(model.pairs)))
    probe(model, precision).run("probe", len(densities), densities, field, values)
    return values


def in_numpy(model, densities, field=None):
    first, second = model.pairs.T
    own, other = densities[:, first], densities[:, second]
    field = model.field if field is None else field
    bias = None if field is None else np.asarray(field)[..., first] - np.asarray(field)[..., second]
    K, S = lagged_flow(model, own, other, densities.sum(axis=1, keepdims=True), bias)
    return np.array([K * (own - other) + S, K, S + 0 * K])


@pytest.mark.parametrize("precision", PRECISIONS)
def test_elementary_functions_are_right_to_four_units_of_the_last_place(precision):
    limits = np.finfo(precision)
    sizes = np.geomspace(float(limits.tiny) * 4, float(limits.max) / 4, 3001)
    ordinary = np.random.default_rng(0).uniform(-1, 1, 4000) * np.repeat([1, 3, 20, 85], 1000)
    special = [0, 1, -1, np.inf, -np.inf, np.nan, float(limits.tiny) / 64]
    x = np.concatenate([sizes, -sizes, ordinary, special]).astype(precision).astype(float)
    values = np.empty((len(FUNCTIONS), len(x)))
    probe(Model(4, 0.75, 0.5, flip_law="sinh"), precision).call("elementary", len(x), x, values)
    for name, found in zip(FUNCTIONS, values):
        with np.errstate(all="ignore"):
            expected = getattr(np, name)(x).astype(precision)
        np.testing.assert_allclose(found, expected, 4 * limits.eps, 2 * limits.tiny, err_msg=name)


@pytest.mark.parametrize(
    ("q", "law", "precision"),
    [
        (4, "paper", np.float64),
        (4, "sinh", np.float64),
        (4, "sinh", np.float32),
        (3, Everything, np.float64),
        (3, Everything, np.float32),
    ],
)
def test_flows_and_their_lagged_parts(q, law, precision):
    generator = np.random.default_rng(1)
    densities, varying = generator.uniform(0.1, 2, (200, q)), generator.normal(0, 0.2, (200, q))
    if law is not Everything:  # which jumps
        densities[:40, 1] = densities[:40, 0] + np.append(0, np.geomspace(1e-16, 1e-2, 39))
    uniform = None if law == "paper" else varying[0]
    tolerances = (1e-11, 1e-8, 1e-13) if precision is np.float64 else (1e-4, 1e-2, 1e-5)
    for own_field, field in [(None, None), (uniform, None), (uniform, varying)]:
        model = Model(q, 0.8, 0.5, gamma=0.7, r=0.9, flip_law=law, field=own_field)
        found = in_c(model, precision, densities, field)
        for part, expected, tolerance in zip(found, in_numpy(model, densities, field), tolerances):
            np.testing.assert_allclose(part, expected, tolerance, tolerance)


@pytest.mark.parametrize("law", ["paper", "sinh", Everything])
def test_no_parameter_is_compiled_in(law):
    field = None if law == "paper" else [0.1, 0, 0, 0]
    first = compiled_law(Model(4, 0.25, 0.5, flip_law=law))
    second = compiled_law(Model(4, 0.8, 1.5, r=0.3, gamma=2, flip_law=law, field=field))
    assert first.source == second.source
    assert list(first.constants) != list(second.constants)


@pytest.mark.parametrize(("q", "precision"), [(2, np.float64), (4, np.float32), (6, np.float64)])
def test_poisson_table_from_vacuum_to_dense_and_with_negative_states(q, precision):
    generator = np.random.default_rng(2)
    fractions = generator.dirichlet(np.full(q, 0.5), 300)
    fractions[::3] += np.geomspace(1e-6, 0.5, 100)[:, None] * (np.eye(q)[0] - np.eye(q)[1])
    densities = fractions * np.append(0, np.geomspace(1e-3, 1e5, 299))[:, None]
    varying, scale = generator.normal(0, 0.2, (300, q)), 1 + densities.sum(axis=1, keepdims=True)
    tolerance = 1e-11 if precision is np.float64 else 1e-4
    for own_field, field in [(None, None), (varying[0], None), (None, varying)]:
        model = Model(q, 2.4 / q, 0.5, gamma=0.7, flip_law="poisson", field=own_field)
        found, expected = (
            in_c(model, precision, densities, field),
            in_numpy(model, densities, field),
        )
        np.testing.assert_allclose(found / scale, expected / scale, tolerance, tolerance)


def test_poisson_flows_out_of_range_are_not_numbers(capfd):
    model = Model(2, 0.6, 0.5, flip_law="poisson", flip_rule=lambda own, other, total: min(own, 2))
    flows = in_c(model, np.float64, np.array([[1, 2], [1e3, 2e3], [np.nan, 1], [np.inf, 1]]))[0]
    assert np.isfinite(flows[:, 0]).tolist() == [True, False, False, False]
    assert "densities above 1819" in capfd.readouterr().err
