"""The flip term of a general system is the stated average of its rates."""

import itertools

import numpy as np
import pytest
import systems
from scipy.stats import poisson

from apm_fem import InputError, Model, System
from apm_fem.model.system import flip_rates
from apm_fem.model.system_model import Closure, SystemModel, lagged_flows

HOPS = (1, 1, 1, 1)


def by_brute_force(system, densities, largest=26):
    counts = np.indices([largest] * len(densities))
    weights = np.prod([poisson.pmf(n, rho) for n, rho in zip(counts, densities)], axis=0)
    change = np.zeros(len(densities))
    for (source, target), rate in flip_rates(system).items():
        flow = np.sum((weights * counts[source] * rate(*1.0 * counts))[counts[source] > 0])
        change[[source, target]] += -flow, flow
    return change


def of_three(rate):
    return System(dict.fromkeys("abc", HOPS), {("a", "b"): rate, ("b", "c"): 1, ("c", "a"): rate})


def total(n):
    return sum(n.values())


RATES = {
    "series": [
        lambda n: n["b"] ** 3 + n["a"] * n["c"] / total(n) ** 2,
        lambda n: (n["a"] - n["b"]) ** 2 * np.exp(0.7 * (n["c"] - n["a"]) / total(n)),
        lambda n: np.cosh(0.3 * n["a"] - 0.1 * n["b"]) + 1.2 ** n["c"] / np.exp(0.2 * n["a"]),
        lambda n: 0.3 if total(n) == 1 else np.exp((n["b"] - n["c"]) / (total(n) - 1)),
        lambda n: n["b"] if total(n) > 12 else 0,
        lambda n: np.expm1(n["a"] / np.sqrt(total(n))) + np.sinh(n["b"] / 5),
    ],
    "cells": [
        lambda n: min(1, np.exp((n["b"] - n["a"]) / total(n))),
        lambda n: 1 / (1 + n["b"] + n["c"]),
        lambda n: 2.0 if n["a"] > n["b"] + 2 * n["c"] else 0.1,
        lambda n: np.sqrt(n["b"]) * np.exp(0.4 * n["c"]),
    ],
}


@pytest.mark.parametrize(("method", "rate"), [(k, x) for k, some in RATES.items() for x in some])
def test_poisson_against_the_sum_over_all_counts(method, rate):
    model = SystemModel(of_three(rate))
    assert bool(model.flips.cells) == (method == "cells")
    for densities in ([0.3, 0.0, 1.1], [2.5, 4.0, 0.7]):
        wanted = by_brute_force(model.system, densities, 40)
        assert model.flip_term(densities) == pytest.approx(
            wanted, abs=3e-8 * max(*np.abs(wanted), 1)
        )


@pytest.mark.parametrize("finish", [lambda rate: rate, lambda rate: rate / (1 + rate)])
def test_four_states(finish):
    model, densities = SystemModel(systems.two_species(finish=finish)), [2.0, 0.5, 1.1, 1.7]
    assert model.flip_term(densities) == pytest.approx(
        by_brute_force(model.system, densities), abs=1e-7
    )


@pytest.mark.parametrize(("beta", "rho", "m"), [(0.4, 2, 0.7), (1.0, 6, -3), (0.05, 300, 40)])
def test_closed_form_of_the_spin_sum(beta, rho, m):
    u = m * np.sinh(beta)
    wanted = -2 * np.exp(-beta + rho * (np.cosh(beta) - 1)) * (m * np.cosh(u) - rho * np.sinh(u))
    densities = np.array([rho + m, rho - m]) / 2
    assert SystemModel(systems.spin_sum(beta)).flip_term(densities) @ [1, -1] == pytest.approx(
        wanted, 1e-8
    )
    loss, gain = Closure(systems.spin_sum(beta), "poisson")(densities) * densities
    assert 2 * (gain - loss) == pytest.approx(wanted, 1e-10)


def test_twelve_states_against_sampled_sites():
    names, random = [str(s) for s in range(12)], np.random.default_rng(0)
    weights, densities = random.normal(size=12), random.uniform(0.1, 1, 12)

    def rate(n):
        m = sum(w * x for w, x in zip(weights, n.values())) / total(n)
        return m**2 + np.exp(m)

    model = SystemModel(System(dict.fromkeys(names, HOPS), {("0", "1"): rate}))
    others = random.poisson(densities, (200_000, 12)) + np.eye(12)[0]
    flows = densities[0] * rate(dict(zip(names, others.T)))
    assert abs(model.flip_term(densities)[1] - flows.mean()) < 4 * flows.std() / len(flows) ** 0.5


@pytest.mark.parametrize("law", ["poisson", "mean-field"])
@pytest.mark.parametrize("q", [4, 6])
def test_the_potts_model_as_a_system(q, law):
    model, built_in = SystemModel(systems.potts(q), law), Model(q, 0.75, 0.5, flip_law=law)
    densities = np.random.default_rng(0).uniform(0.1, 0.8, q)
    assert isinstance(model.flips, Model)
    assert model.flip_term(densities) == pytest.approx(built_in.flip_term(densities), abs=1e-10)
    assert model.velocities == pytest.approx(built_in.velocities)
    assert model.diffusion_tensors == pytest.approx(built_in.diffusion_tensors)
    general, unit = Closure(model.system, law), np.eye(q)
    sources, targets = general.flips.T
    flows = general(densities) * densities[sources] @ (unit[targets] - unit[sources])
    assert flows == pytest.approx(built_in.flip_term(densities), abs=1e-9)


def test_one_unequal_rate_is_not_taken_for_the_potts_form():
    flips = dict.fromkeys(itertools.permutations("abc", 2), lambda n: 1 / total(n))
    assert isinstance(SystemModel(System(dict.fromkeys("abc", HOPS), flips)).flips, Model)
    flips["c", "b"] = lambda n: 1 / (total(n) + 1e-6 * n["a"])
    assert isinstance(SystemModel(System(dict.fromkeys("abc", HOPS), flips)).flips, Closure)


def test_mean_field_takes_the_densities_for_counts():
    model = SystemModel(of_three(lambda n: n["b"] / total(n)), "mean-field", gamma=2)
    assert model.flip_term([1.0, 2.0, 5.0]) == pytest.approx([2, -3.5, 1.5])


@pytest.mark.parametrize(
    "system", [systems.two_species(), systems.resting(), systems.two_species_equations()], ids=repr
)
def test_jacobian_and_lagged_form(system):
    model = SystemModel(system, gamma=0.7)
    densities, steps = (
        np.random.default_rng(1).uniform(0.5, 2, (3, model.q)),
        1e-4 * np.eye(model.q),
    )
    ahead, behind = (model.flip_term(densities[:, None] + x) for x in (steps, -steps))
    assert model.flip_jacobian(densities) == pytest.approx(
        (ahead - behind).swapaxes(1, 2) / 2e-4, abs=1e-6
    )
    (K, S), (first, second), unit = lagged_flows(model, densities), model.pairs.T, np.eye(model.q)
    flows = K * (densities[:, first] - densities[:, second]) + S
    assert flows @ (unit[first] - unit[second]) == pytest.approx(model.flip_term(densities))


def test_limits_name_the_alternative():
    def rate(n):
        return min(1, sum(k * x for k, x in enumerate(n.values(), 1)) / 9)

    wide = System(dict.fromkeys("abcde", HOPS), {("a", "b"): rate})
    with pytest.raises(InputError, match=r"from a to b, which depends on 5 counts.*mean-field"):
        SystemModel(wide).flip_term(np.ones(5))
    assert SystemModel(wide, "mean-field").flip_term(np.ones(5))[1] == 1
    for system in systems.two_species(), systems.two_species(finish=np.tanh):
        with pytest.raises(InputError, match="mean-field"):
            SystemModel(system).flip_term(np.full(4, 200.0))
    with pytest.raises(InputError, match=r"between whole counts.*poisson"):
        SystemModel(of_three(lambda n: n["b"] * (n["b"] - 1)), "mean-field").flip_term(np.ones(3))
    with pytest.raises(InputError, match="belongs to the Potts model"):
        SystemModel(wide, "paper")
