"""The kernels' batches, tables and trees, each against a plain statement of the same thing."""

import itertools
from functools import partial

import numpy as np
import pytest
from micro.master_equation import SIGNIFICANCE, potts
from micro.open_models import users_crowding
from scipy import stats

from apm_fem import Model
from apm_fem.domain.lattice import Lattice
from apm_fem.micro import gillespie
from apm_fem.micro.algorithms import factory
from apm_fem.micro.gillespie import COUNTS, SITE_WORDS, TOTAL, FlipParameters, flip_at, flip_rate
from apm_fem.micro.jit import LONGEST_BATCH
from apm_fem.micro.rates import extensions_of
from apm_fem.model.rates import Rates


def rates_of(q, beta, **others):
    return Rates.of(Model(q, beta, 0.9, flip_law="sinh", **others), "paper")


@pytest.mark.parametrize(
    ("q", "lattice"), [(2, Lattice(9, 7)), (4, Lattice(50, 45)), (6, Lattice(20, 18, True))]
)
def test_long_batches_give_the_history_of_short_ones(q, lattice):
    """The rates are so slow that a replica stopped at each unit of time makes batches of a few."""
    counts = np.random.default_rng(0).poisson(0.6, (lattice.sites, q))
    slow = 0.6 / counts.sum()
    make = factory("thinning", rates_of(q, 0.5, D=slow, gamma=slow), lattice)
    whole, stopped = (make({"counts": counts}, (7, 2)) for _ in range(2))
    whole.advance(5000)
    for t in range(5001):
        stopped.advance(t)
    assert 200 * LONGEST_BATCH < whole.state()["attempts"][0] < 5000 * 5
    assert not np.array_equal(whole.counts, counts)
    np.testing.assert_equal(stopped.state(), whole.state())


def pair_rates(rates, counts, rule):
    field_weights, total = rates.field_weights[0], sum(counts)
    return {
        (s, t): rates.flip
        * counts[s]
        * rule(counts[s], counts[t], total)
        * field_weights[t]
        / field_weights[s]
        for s, t in itertools.permutations(range(rates.q), 2)
        if counts[s]
    }


@pytest.mark.parametrize(
    ("counts", "model"),
    [
        ([3, 0, 1, 7], {}),
        ([0, 0, 0, 0], {}),
        ([900, 2, 0, 700], {}),  # beyond the table of powers
        ([5, 1], {"field": (0.3, 0)}),
        ([0, 2, 1, 0, 4, 1], {"field": (0, 0.1, 0.3, 0, 0, 0.2)}),
        ([3, 0, 1, 7], {"flip_rule": users_crowding, "field": (0, 0.2, 0, 0)}),
    ],
)
def test_a_sites_flips_lie_in_order_with_their_rates(counts, model):
    rates = rates_of(len(counts), 0.9, **model)
    rule = model.get("flip_rule", partial(potts, a=rates.alignment))
    site, passed = np.zeros(SITE_WORDS, np.int32), 0.0
    site[COUNTS : COUNTS + rates.q], site[TOTAL] = counts, sum(counts)
    # The types are those that the kernels pass, so numba compiles these functions only once.
    given = FlipParameters.of(rates), extensions_of(rates), site, np.uint64(0)
    for pair, rate in pair_rates(rates, counts, rule).items():
        assert {flip_at(*given, passed + part * rate) for part in (1e-6, 1 - 1e-6)} == {pair}
        passed += rate
    assert flip_rate(*given) == pytest.approx(passed, rel=1e-13)
    assert flip_at(*given, passed * (1 + 1e-12))[0] == rates.q


def test_fast_sites_keep_their_rates_while_the_list_grows_and_shrinks():
    random, fast, plain = np.random.default_rng(3), gillespie.FastSites.none_of(70), {}
    for step in range(1500):
        site, is_growing = int(random.integers(70)), step // 250 % 2 == 0
        slots = fast.listed().tolist()
        if random.random() < (0.95 if is_growing else 0.02):
            plain[site] = float(np.exp(random.uniform(-3, 3)))
            slot = slots.index(site) if site in slots else gillespie.append(fast, site)
            gillespie.set_rate(fast, slot, 1e200)  # which must leave no rounding behind
            gillespie.set_rate(fast, slot, plain[site])
        elif plain.pop(site, None):
            gillespie.remove(fast, slots.index(site))
        assert sorted(fast.listed()) == sorted(plain)
        rates = np.array([plain[site] for site in fast.listed()])
        assert fast.tree[0] == pytest.approx(rates.sum(), rel=1e-14, abs=0)
        middles = np.cumsum(rates) - rates / 2
        assert [gillespie.site_at(fast, x) for x in middles] == fast.listed().tolist()
        if plain:
            assert gillespie.site_at(fast, 1.001 * rates.sum()) == fast.listed()[-1]


def test_cold_clumps_go_on_alike_from_any_stop():
    counts = np.random.default_rng(0).poisson(1, (400, 4))
    make = factory("rejection-free", rates_of(4, 2.0), Lattice(20, 20))
    whole, split = (make({"counts": counts}, (5, 1)) for _ in range(2))
    whole.advance(30)
    for t in np.linspace(0, 30, 41):
        split = make({name: np.array(x) for name, x in split.state().items()}, (5, 1))
        split.advance(t)
    assert len(whole.state()["fast_sites"]) > 2
    np.testing.assert_equal(split.state(), whole.state())


def test_both_fast_methods_clump_alike_when_cold():
    """Here dozens of sites are in the list of fast ones, which a tiny lattice cannot show."""

    def crowding(method, beta):
        make, found = factory(method, rates_of(4, beta), Lattice(24, 24)), []
        for number in range(150):
            replica = make({"counts": np.ones((576, 4))}, (11, number))
            replica.advance(2)
            found.append(np.sum(replica.counts**2))
        return found

    tabulated = crowding("thinning", 1.5)
    same, warmer = (stats.ttest_ind(tabulated, crowding("rejection-free", x)) for x in (1.5, 1.2))
    assert same.pvalue > SIGNIFICANCE > warmer.pvalue
