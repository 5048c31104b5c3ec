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
from apm_fem.micro import attempts, event_table, fast_sites
from apm_fem.micro.algorithms import factory
from apm_fem.micro.extras import extras_of
from apm_fem.micro.site_flips import SITE_WORDS, TOTAL, Flips, flip_at, flip_rate
from apm_fem.model.rates import Rates


def rates_of(q, beta, **others):
    return Rates.of(Model(q, beta, 0.9, flip_law="sinh", **others), "paper")


def attempt_by_attempt(table, lattice, counts, number, key):
    """Only the columns of the table are used: no links, no border and no batches."""
    q, counts, neighbours = counts.shape[1], counts.copy(), lattice.neighbours()
    tokens, moves = np.repeat(np.arange(len(counts)), counts.sum(axis=1)), lattice.moves.tolist()
    stream = np.random.SeedSequence(key[0], spawn_key=(key[1], 0))
    for bits in np.random.SFC64(stream).random_raw(number).tolist():
        token, bits = divmod(bits * len(tokens), 2**64)
        site = tokens[token]
        place, size = divmod(int(table.entries(counts[site : site + 1])[0]), 128)
        column, bits = divmod(bits * size, 2**64)
        threshold, events = table.words[place + 3 * q + 2 * column :][:2].tolist()
        event = events >> 16 * (bits >> 32 >= threshold)
        fields = event_table.STATE, event_table.TARGET, event_table.DX, event_table.DY
        state, target, dx, dy = (event >> first & 15 for first in fields)
        if (dx, dy) != (1, 1):
            tokens[token] = neighbours[site, moves.index([dx - 1, dy - 1])]
        counts[site, state] -= 1
        counts[tokens[token], target] += 1
    return counts


@pytest.mark.parametrize(
    ("q", "lattice"), [(2, Lattice(9, 7)), (4, Lattice(50, 45)), (6, Lattice(20, 18, True))]
)
def test_batches_are_their_attempts_in_order(q, lattice):
    counts = np.random.default_rng(0).poisson(0.6, (lattice.sites, q)).astype(np.int32)
    replica = factory("thinning", rates_of(q, 0.5), lattice)({"counts": counts}, (7, 2))
    replica.advance(4000 / counts.sum())
    made = replica.state()["attempts"][0]
    assert made > 200 * attempts.LONGEST_BATCH
    assert np.array_equal(
        replica.counts, attempt_by_attempt(replica._table, lattice, counts, made, (7, 2))
    )


def pair_rates(rates, counts, rule):
    boosts, total = rates.boosts[0], sum(counts)
    return {
        (s, t): rates.flip * counts[s] * rule(counts[s], counts[t], total) * boosts[t] / boosts[s]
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
    site[: rates.q], site[TOTAL] = counts, sum(counts)
    given = Flips.of(rates), extras_of(rates), site, 0
    for pair, rate in pair_rates(rates, counts, rule).items():
        assert {flip_at(*given, passed + share * rate) for share in (1e-6, 1 - 1e-6)} == {pair}
        passed += rate
    assert flip_rate(*given) == pytest.approx(passed, rel=1e-13)
    assert flip_at(*given, passed * (1 + 1e-12))[0] == rates.q


def test_fast_sites_keep_their_rates_while_the_list_grows_and_shrinks():
    random, fast, plain = np.random.default_rng(3), fast_sites.FastSites.none_of(70), {}
    for step in range(1500):
        site, is_growing = int(random.integers(70)), step // 250 % 2 == 0
        slots = fast.listed().tolist()
        if random.random() < (0.95 if is_growing else 0.02):
            plain[site] = float(np.exp(random.uniform(-3, 3)))
            slot = slots.index(site) if site in slots else fast_sites.append(fast, site)
            fast_sites.set_rate(fast, slot, 1e200)  # which must leave no rounding behind
            fast_sites.set_rate(fast, slot, plain[site])
        elif plain.pop(site, None):
            fast_sites.remove(fast, slots.index(site))
        assert sorted(fast.listed()) == sorted(plain)
        rates = np.array([plain[site] for site in fast.listed()])
        assert fast.tree[0] == pytest.approx(rates.sum(), rel=1e-14, abs=0)
        middles = np.cumsum(rates) - rates / 2
        assert [fast_sites.site_at(fast, x) for x in middles] == fast.listed().tolist()
        if plain:
            assert fast_sites.site_at(fast, 1.001 * rates.sum()) == fast.listed()[-1]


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
