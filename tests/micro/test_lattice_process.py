"""Every Monte Carlo method against the master equation, written here from the paper's rates."""

import math
from dataclasses import replace

import numpy as np
import pytest
from micro.master_equation import SIGNIFICANCE, Tiny, assert_size_and_power, contents, p_value
from scipy import stats

from apm_fem import Model
from apm_fem.domain.lattice import Lattice
from apm_fem.micro import event_table
from apm_fem.micro import rates as lattice_rates
from apm_fem.micro.algorithms import factory
from apm_fem.micro.literal import attempt_rate
from apm_fem.micro.rates import POTTS
from apm_fem.model.rates import Rates

METHODS = pytest.mark.parametrize("method", ["thinning", "rejection-free", "literal"])


def rates_of(q, beta, epsilon, flip_rate="paper", **others):
    return Rates.of(Model(q, beta, epsilon, flip_law="exponential", **others), flip_rate)


def history(method, rates, lattice, counts, times):
    replica = factory(method, rates, lattice)({"counts": counts}, (1, 0))
    for t in times:
        replica.advance(t)
        yield tuple(replica.counts.ravel().tolist())


SINGLE_SITES = pytest.mark.parametrize(("q", "particles"), [(2, 7), (4, 5), (6, 3)])
RINGS = pytest.mark.parametrize(("q", "beta", "epsilon"), [(2, 0.8, 0.6), (4, 0.4, 1.5)])


def boltzmann(states, beta):
    q, particles = len(states[0]), sum(states[0])
    weights = [
        math.exp(q * beta * sum(n * n for n in counts) / particles)
        / math.prod(map(math.factorial, counts))
        for counts in states
    ]
    return np.array(weights) / sum(weights)


@METHODS
@SINGLE_SITES
def test_single_site(method, q, particles):
    beta, states = 0.25, contents(particles, q)
    rates, lattice = rates_of(q, beta, 0.5, "per-state", D=0.2), Lattice(1, 1, q == 6)
    samples = list(history(method, rates, lattice, [states[0]], 4.0 * np.arange(1, 8001)))
    right, wrong = (p_value(samples, states, boltzmann(states, x)) for x in (beta, 1.15 * beta))
    assert right > SIGNIFICANCE > wrong


@METHODS
@RINGS
def test_tiny_lattice(method, q, beta, epsilon):
    lattice, rates, tiny = Lattice(3, 1), rates_of(q, beta, epsilon), Tiny(q, beta, epsilon, 3)
    states, start = tiny.states, np.reshape(tiny.states[1], (3, q))
    samples = list(history(method, rates, lattice, start, 12.0 * np.arange(1, 6001)))
    assert p_value(samples, states, tiny.stationary) > SIGNIFICANCE
    assert p_value(samples, states, replace(tiny, beta=1.4 * beta).stationary) < SIGNIFICANCE

    step = 1 / (3 * attempt_rate(rates)) if method == "literal" else None
    make, samples = factory(method, rates, lattice), []
    for number in range(4000):
        replica = make({"counts": start}, (2, number))
        replica.advance(0.5)
        samples.append(tuple(replica.counts.ravel().tolist()))
    laws = (one.transient(states[1], 0.5, step) for one in (tiny, replace(tiny, gamma=1 / 1.4)))
    right, wrong = (p_value(samples, states, law) for law in laws)
    assert right > SIGNIFICANCE > wrong


@SINGLE_SITES
def test_power_on_a_single_site(q, particles):
    states = contents(particles, q)
    assert_size_and_power(boltzmann(states, 0.25), [boltzmann(states, 1.15 * 0.25)], 8000)


@RINGS
@pytest.mark.validation
def test_power_on_a_tiny_lattice(q, beta, epsilon):
    tiny = Tiny(q, beta, epsilon, 3)
    assert_size_and_power(tiny.stationary, [replace(tiny, beta=1.4 * beta).stationary], 6000)
    right, wrong = (x.transient(tiny.states[1], 0.5) for x in (tiny, replace(tiny, gamma=1.6)))
    assert_size_and_power(right, [wrong], 4000)


@METHODS
@pytest.mark.parametrize(
    ("q", "state", "lattice"),
    [
        (2, 1, Lattice(40, 30)),
        (4, 1, Lattice(30, 40)),
        (6, 1, Lattice(40, 40, True, True)),
        (6, 4, Lattice(40, 40, True)),
    ],
)
def test_free_particles_drift_and_diffuse_across_the_seams(method, q, state, lattice):
    model, counts, particles = Model(q, 0, 0.7, D=0.8, gamma=0), np.zeros((lattice.sites, q)), 600
    counts[0, state] = particles
    make, clouds = factory(method, Rates.of(model, "paper"), lattice), []
    for number in range(40):
        replica = make({"counts": counts}, (3, number))
        replica.advance(2.5)
        clouds.append(np.repeat(lattice.nodes.positions, replica.counts[:, state], axis=0))
    moved, heading = lattice.nodes.region.shortest(np.vstack(clouds)), model.directions[state]
    frame = np.array([heading, [-heading[1], heading[0]]])
    local, spread = moved @ frame.T, np.diag(frame @ model.diffusion_tensors[state] @ frame.T)
    error = 4 / np.sqrt(len(moved))
    assert local.mean(axis=0) == pytest.approx(
        [2.5 * model.speed, 0], abs=error * np.sqrt(5 * spread[0])
    )
    assert local.var(axis=0) == pytest.approx(5 * spread, rel=1.5 * error)


@METHODS
def test_stops_and_restarts_do_not_change_a_history(method):
    counts = np.random.default_rng(0).poisson(1, (96, 4))
    make = factory(method, rates_of(4, 0.7, 1.0), Lattice(12, 8))
    whole, split = (make({"counts": counts}, (5, 1)) for _ in range(2))
    whole.advance(300.1)
    for t in (0.3, 1, 255.77, 300.1):
        split = make(split.state(), (5, 1))
        split.advance(t)
    assert np.array_equal(split.counts, whole.counts)


def test_a_full_event_table_changes_nothing(monkeypatch):
    def final():
        rates, counts = rates_of(6, 0.3, 1.0), np.ones((64, 6))
        replica = factory("thinning", rates, Lattice(8, 8, True))({"counts": counts}, (0, 0))
        replica.advance(30)
        return replica.counts, replica._table.generation

    roomy = final()
    monkeypatch.setattr(event_table, "_MAX_WORDS", 1 << 15)
    cramped = final()
    assert cramped[1] > roomy[1] + 10
    assert np.array_equal(cramped[0], roomy[0])


@pytest.mark.parametrize("q", [2, 4, 6])
@pytest.mark.parametrize("alignment", [0.3, 2, 5, 9, 13])
def test_flip_bound_holds_for_more_crowded_sites_than_it_looked_at(q, alignment):
    bound, most = (
        lattice_rates.flip_bound(Rates(np.ones((q, 4)), 1.0, alignment)),
        {2: 2000, 4: 150, 6: 70},
    )
    crowded = lattice_rates._greatest_flip_rates(
        q, float(alignment), most[q], POTTS, np.ones((q, q))
    )
    assert crowded.max() <= bound <= 1.11 * crowded.max()


@pytest.mark.parametrize("q", [2, 4, 6])
@pytest.mark.parametrize("alignment", [0.3, 2.4, 4])
def test_crowded_sites_stay_within_the_bounds_by_occupancy(q, alignment):
    claimed = lattice_rates.flip_bounds_by_occupancy(Rates(np.ones((q, 4)), 1.0, alignment))
    most = {2: 2000, 4: 150, 6: 60}[q]
    true = lattice_rates._greatest_flip_rates(q, float(alignment), most, POTTS, np.ones((q, q)))
    assert (true <= np.pad(claimed, (0, most - 32), "edge")).all()


def test_a_crowded_site_keeps_boltzmanns_law_where_the_base_rate_bounds_its_flips():
    def order(beta):
        make = factory("rejection-free", rates_of(2, beta, 0.0), Lattice(1, 1))
        replica, seen = make({"counts": [[20, 20]]}, (3, 0)), []
        assert replica._model.fullest_fast < 40
        for t in range(10, 30_010, 10):
            replica.advance(t)
            seen.append(replica.counts[0, 0])
        return np.array(seen)

    n = np.arange(41)
    weights = stats.binom.pmf(n, 40, 0.5) * np.exp(0.3 * (2 * n - 40) ** 2 / 40)
    right, wrong = (p_value(order(beta), n, weights / weights.sum()) for beta in (0.3, 0.4))
    assert wrong < SIGNIFICANCE < right


def test_an_event_that_format_1_has_drawn_happens_at_its_time():
    make = factory("rejection-free", rates_of(4, 2.0, 1.0), Lattice(3, 3))
    for seed in range(20):
        replica = make({"counts": 5 * np.eye(9, 4), "next_event": 0.5}, (seed, 0))
        replica.advance(0.5)
        assert np.abs(replica.counts - 5 * np.eye(9, 4)).sum() == 2
