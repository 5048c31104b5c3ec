"""Every Monte Carlo method against the master equation, written here from the paper's rates."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, stats

from apm_fem import Model
from apm_fem.domain.lattice import Lattice
from apm_fem.micro import event_table
from apm_fem.micro.algorithms import factory
from apm_fem.micro.literal import attempt_rate
from apm_fem.micro.random import PoissonClock, advanced, loaded, seeded_state
from apm_fem.model.rates import Rates

METHODS = pytest.mark.parametrize("method", ["thinning", "rejection-free", "literal"])
SIGNIFICANCE = 1e-3


def rates_of(q, beta, epsilon, flip_rate="paper", **others):
    return Rates.of(Model(q, beta, epsilon, flip_law="exponential", **others), flip_rate)


def contents(particles, slots):
    picks = itertools.combinations_with_replacement(range(slots), particles)
    return [tuple(np.bincount(pick, minlength=slots)) for pick in picks]


def p_value(samples, states, probabilities):
    """Of a chi-square test, with the rare states pooled."""
    number = {state: index for index, state in enumerate(states)}
    seen = np.bincount([number[sample] for sample in samples], minlength=len(states))
    expected = probabilities / probabilities.sum() * len(samples)
    rare = expected < max(5, np.sort(expected)[1] * (1 + 1e-9))
    pooled = (np.r_[x[~rare], x[rare].sum()] for x in (seen, expected))
    return stats.chisquare(*pooled).pvalue


def history(method, rates, lattice, counts, times):
    replica = factory(method, rates, lattice)({"counts": counts}, (1, 0))
    for t in times:
        replica.advance(t)
        yield tuple(replica.counts.ravel())


@METHODS
@pytest.mark.parametrize(("q", "particles"), [(2, 7), (4, 5), (6, 3)])
def test_single_site(method, q, particles):
    beta, states = 0.25, contents(particles, q)
    weights = [
        math.exp(q * beta * sum(n * n for n in counts) / particles)
        / math.prod(map(math.factorial, counts))
        for counts in states
    ]
    rates, lattice = rates_of(q, beta, 0.5, "per-state", D=0.2), Lattice(1, 1, q == 6)
    for alignment, is_right in [(rates.alignment, True), (1.15 * rates.alignment, False)]:
        used = replace(rates, alignment=alignment)
        samples = list(history(method, used, lattice, [states[0]], 4.0 * np.arange(1, 8001)))
        assert (p_value(samples, states, np.array(weights)) > SIGNIFICANCE) == is_right


def generator_matrix(states, q, beta, epsilon, columns):
    """Of a ring of `columns` sites, on which a hop along y returns to its own site."""
    number = {state: index for index, state in enumerate(states)}
    matrix = np.zeros((len(states),) * 2)
    for state in states:
        counts = np.reshape(state, (columns, q))
        for site, s in np.argwhere(counts):
            events = [
                ((site + step) % columns, s, 1 + (q * (s == p) - 1) / (q - 1) * epsilon)
                for p, step in [(0, 1), (q // 2, -1)]
            ]
            excess = (counts[site, s] - counts[site] - 1) / counts[site].sum()
            events += [
                (site, t, np.exp(-q * beta * excess[t]) / (q - 1)) for t in range(q) if t != s
            ]
            for destination, target, rate in events:
                after = counts.copy()
                after[site, s] -= 1
                after[destination, target] += 1
                matrix[number[state], number[tuple(after.ravel())]] += counts[site, s] * rate
    return matrix - np.diag(matrix.sum(axis=1))


@METHODS
@pytest.mark.parametrize(("q", "beta", "epsilon"), [(2, 0.8, 0.6), (4, 0.4, 1.5)])
def test_tiny_lattice(method, q, beta, epsilon):
    lattice, rates, states = Lattice(3, 1), rates_of(q, beta, epsilon), contents(3, 3 * q)
    matrix, start = generator_matrix(states, q, beta, epsilon, 3), np.reshape(states[1], (3, q))
    stationary = linalg.null_space(matrix.T)[:, 0]
    samples = list(history(method, rates, lattice, start, 12.0 * np.arange(1, 6001)))
    assert p_value(samples, states, stationary) > SIGNIFICANCE

    if method == "literal":  # whose time comes in steps
        step = 1 / (3 * attempt_rate(rates))
        transient = np.linalg.matrix_power(np.eye(len(states)) + step * matrix, round(0.5 / step))[
            1
        ]
    else:
        transient = linalg.expm(0.5 * matrix)[1]
    for used, is_right in [(rates, True), (replace(rates, flip=1.4 * rates.flip), False)]:
        make, samples = factory(method, used, lattice), []
        for number in range(4000):
            replica = make({"counts": start}, (2, number))
            replica.advance(0.5)
            samples.append(tuple(replica.counts.ravel()))
        assert (p_value(samples, states, transient) > SIGNIFICANCE) == is_right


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
    moved, heading = lattice.nodes.torus.shortest(np.vstack(clouds)), model.directions[state]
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
    monkeypatch.setattr(event_table, "_MOST_WORDS", 1 << 15)
    cramped = final()
    assert cramped[1] > roomy[1] + 10
    assert np.array_equal(cramped[0], roomy[0])


@pytest.mark.parametrize("q", [2, 4, 6])
@pytest.mark.parametrize("alignment", [0.3, 2, 5, 9, 13])
def test_flip_bound_holds_for_more_crowded_sites_than_it_looked_at(q, alignment):
    rates = Rates(np.ones((q, 4)), 1.0, alignment)
    crowded = event_table._greatest_flip_rates(q, float(alignment), {2: 2000, 4: 150, 6: 70}[q])
    assert crowded.max() <= event_table.flip_bound(rates) <= 1.11 * crowded.max()


def test_inlined_generator_is_numpys():
    stream = np.random.SeedSequence(9)
    state = loaded.py_func(seeded_state(stream))
    for expected in np.random.SFC64(stream).random_raw(20):
        bits, state = advanced(tuple(map(np.uint64, state)))
        assert bits == expected


def test_clock_is_a_poisson_process():
    clock, times = PoissonClock(40.0, (1, 2)), np.arange(3001) * 0.3
    counts = np.diff([clock.read(t) for t in times])
    chances = stats.poisson.pmf(range(60), 12)
    assert p_value(counts, range(60), chances) > SIGNIFICANCE
    assert abs(np.corrcoef(counts[1:], counts[:-1])[0, 1]) < 4 / len(counts) ** 0.5
