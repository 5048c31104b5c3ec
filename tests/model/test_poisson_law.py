"""The poisson law against a plain sum over the counts on a site."""

import numpy as np
import pytest
from scipy.stats import poisson

from apm_fem import InputError, Model, theory
from apm_fem.model.parameters import law_of, law_settings
from apm_fem.model.validity import model_warnings


def potts(own, other, total, q, beta_J):
    return np.exp(-q * beta_J * (own - other - 1) / total)


def ising(own, other, total, q, beta_J):
    return np.exp(-q * beta_J * (own - other) / total)


def metropolis(own, other, total, q, beta_J):
    return np.minimum(1, potts(own, other, total, q, beta_J) ** 2)


def quorum(own, other, total, q, beta_J):
    """Its thresholds come back every 35 particles, which strides of 5 or 7 would misjudge."""
    return np.where(35 * other >= 18 * total, 1.0, 0.1)


def crowded(own, other, total, q, beta_J):
    return np.exp(0.6 * (other - total))


def one_way(rule, model, own, other, rest):
    """The flow out of `own`: every one of its particles leaves at the rule's rate."""

    def counts(mean, least=0):
        reach = 7 * abs(mean) ** 0.5 + 16
        n = np.arange(max(int(mean - reach), least), int(mean + reach))
        return n, np.exp(abs(mean) - mean) * np.sign(mean) ** n * poisson.pmf(n, abs(mean))

    (i, first), (j, second) = counts(own, least=1), counts(other)
    return sum(
        weight * (i * first) @ rule(i[:, None], j, i[:, None] + j + k, model.q, model.beta) @ second
        for k, weight in zip(*counts(rest))
        if weight
    )


def plain_flow(rule, model, own, other, rest, bias=0.0):
    push = np.exp(model.q * model.beta * bias)
    gain, loss = one_way(rule, model, other, own, rest), one_way(rule, model, own, other, rest)
    return gain * push - loss / push


def check_against_plain_sum(q, beta, rule, totals):
    given = rule.__name__ if rule in (potts, ising) else rule
    model = Model(q, beta, 0.5, flip_law="poisson", flip_rule=given)
    for total in totals:
        for fractions in ([0.31, 0.29, 0.4], [0.9, 0.04, 0.06], [0, 0.05, 0.95], [0.55, 0.45, 0]):
            densities = np.array(fractions) * [1, 1, q > 2]
            own, other, rest = total * densities / densities.sum()
            biases = np.array([0, 0.2])
            for bias, expected in zip(biases, plain_flow(rule, model, own, other, rest, biases)):
                found = law_of(model).flow(own, other, total, bias)
                assert found == pytest.approx(expected, rel=2e-9, abs=2e-9 * total)


@pytest.mark.parametrize(
    ("q", "beta", "rule", "totals"),
    [
        (4, 0.8, potts, [0.01, 0.4, 3, 20, 133, 136]),
        (6, 0.9, ising, [0.01, 3, 40]),
        (2, 0.9, potts, [0.01, 5, 1000]),
        (4, 0.8, metropolis, [0.01, 3, 30]),
        (2, 0.8, metropolis, [3, 300]),
        (2, 0.8, quorum, [250]),
        (3, 0.8, crowded, [1, 12]),
    ],
)
def test_flows_are_the_rule_averaged_over_poisson_counts(q, beta, rule, totals):
    check_against_plain_sum(q, beta, rule, totals)


@pytest.mark.validation
@pytest.mark.parametrize(
    ("q", "beta", "rule"),
    [(4, 0.8, potts), (6, 1.5, ising), (4, 0.8, metropolis), (2, 0.8, quorum)],
)
def test_flows_at_high_density(q, beta, rule):
    check_against_plain_sum(q, beta, rule, [300, 1000])


@pytest.mark.parametrize(
    ("q", "beta", "density", "M"),
    [
        (4, 0.8, 3, 0.912129037),
        (6, 0.6, 3, 0.917320520),
        (2, 0.9, 5, 0.822582496),
        (4, 0.6, 100, 0.959383835),
    ],
)
def test_magnetisation_of_the_liquid(q, beta, density, M):
    model = Model(q, beta, 0.5, flip_law="poisson")
    assert theory.magnetisation(model, density) == pytest.approx(M, abs=1e-9)


def test_it_tends_to_the_exponential_law_like_one_over_the_density():
    fractions = np.array([0.5, 0.1, 0.15, 0.25])
    limit = Model(4, 0.8, 0.5, flip_law="exponential").flip_term(fractions)
    law = Model(4, 0.8, 0.5, flip_law="poisson")
    gaps = [np.abs(law.flip_term(rho * fractions) / rho - limit).max() for rho in (1e3, 1e5, 1e15)]
    assert gaps[0] / gaps[1] == pytest.approx(100, rel=0.02)
    assert gaps[2] < 1e-9


def test_slightly_negative_densities_continue_the_sum_and_very_negative_ones_are_refilled():
    model = Model(4, 0.8, 0.5, flip_law="poisson")
    for own, other, rest in [(-0.03, 2.9, 0.13), (-0.02, -0.03, 3.05), (-0.01, 0.01, 3)]:
        found = law_of(model).flow(own, other, 3.0, 0.1)
        assert found == pytest.approx(plain_flow(potts, model, own, other, rest, 0.1), abs=1e-7)
    assert 0 < model.flip_term(np.array([-2, 4.6, 0.2, 0.2]))[0] < 1e3


def test_vacuum_and_an_almost_empty_site_flip_at_the_rate_of_a_lone_particle():
    model = Model(4, 0.8, 0.5, flip_law="poisson", flip_rule="ising")
    assert model.coupling(np.array([0, 1e-12]), 0, np.array([0, 1e-12])) == pytest.approx(
        -np.exp(-3.2), abs=1e-10
    )


def test_jacobian_is_that_of_the_plain_sum():
    field = np.array([0.1, 0, -0.2])
    model, rho = Model(3, 0.9, 0.5, gamma=0.3, flip_law="poisson", field=field), [1.9, 0.4, 0.7]

    def plain(x):
        return 0.3 * np.array(
            [
                sum(
                    plain_flow(potts, model, x[s], x[t], x[3 - s - t], field[s] - field[t])
                    for t in {0, 1, 2} - {s}
                )
                for s in range(3)
            ]
        )

    slopes = [(plain(rho + step) - plain(rho - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    assert model.flip_jacobian(np.array(rho)) == pytest.approx(np.transpose(slopes), abs=1e-7)


def test_it_uses_the_rule_and_not_r():
    model = Model(4, 0.8, 0.5, flip_law="poisson")
    assert (law_settings(model), law_settings(Model(4, 0.8, 0.5))) == ({"flip_rule"}, {"r"})
    assert Model(4, 0.8, 0.5, flip_law="poisson", r=2).coupling(1, 2, 4) == model.coupling(1, 2, 4)


@pytest.mark.parametrize(
    ("beta", "rule", "total", "cause"),
    [
        (0.8, metropolis, 2000, "above 1819"),
        (0.8, lambda own, other, total: own, 2000, "above 1819"),
        (12, "potts", 50, "Lower beta"),
        (0.8, lambda own, other, total: 250 - total, 220, "the rate -1 .* total = 251"),
    ],
)
def test_what_cannot_be_averaged_is_refused(beta, rule, total, cause):
    model = Model(2, beta, 0.5, flip_law="poisson", flip_rule=rule)
    with pytest.raises(InputError, match=cause):
        model_warnings(model, 1, total, with_field=False)
