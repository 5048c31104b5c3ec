"""The relaxation times against closed forms, and the uniformity that a gas needs."""

import numpy as np
import pytest

from apm_fem import System
from apm_fem.analysis.pattern import LatticeViewer
from apm_fem.analysis.relaxation import RelaxationTimes, mean_flip_rate, relaxation_doubts
from apm_fem.cases.solvers import LatticeCase
from apm_fem.domain.lattice import Lattice

FREE = {"beta": 0, "epsilon": 0, "L": 100, "Ly": 10}
DIFFUSION_TIME = (100 / (2 * np.pi)) ** 2


def times(site=(1, 1, 0, 0), **settings):
    case = LatticeCase(**FREE | settings)
    counts = np.tile(site, (case.lattice().sites, 1))
    return RelaxationTimes.of(case.rates(), case.lattice(), counts)


@pytest.mark.parametrize(
    ("settings", "exact"),
    [
        ({"gamma": 0.01}, 75),
        ({"gamma": 0.01, "flip_rate": "per-state"}, 25),
        ({"flip_rule": lambda own, other, total: 1e-4}, 7500),
        ({"flip_rule": lambda own, other, total: 1.0 * (total > 5)}, np.inf),
        ({"flip_rule": lambda own, other, total: 0.0}, 0),
        ({"gamma": 0}, 0),
    ],
)
def test_time_of_the_flips(settings, exact):
    assert times(**settings).flips == pytest.approx(exact)


def test_fast_flips_out_of_one_state_do_not_hide_the_slow_ones():
    """A lone particle flips at gamma / 3, and three states mix at three times that."""
    found = times((1, 0, 0, 0), gamma=1e-4, beta=1, field=[0, 0, 0, -3])
    assert found.flips == pytest.approx(1e4, rel=1e-3)


def test_an_ordered_liquid_flips_seldom_and_relaxes_fast():
    case, counts = LatticeCase(beta=3, L=4), np.tile([10, 0, 0, 0], (16, 1))
    assert mean_flip_rate(case.rates(), counts) == pytest.approx(np.exp(-12 * 0.9))
    assert times(counts[0], beta=3).flips < 1


@pytest.mark.parametrize(
    ("settings", "diffusion"),
    [
        ({}, 1),
        ({"Ly": 1}, 1),
        ({"D": 0.01}, 0.01),
        ({"max_occupancy": 3}, 1 / 3),
        ({"repulsion": 1, "beta": 0.5}, np.exp(-2)),
        ({"walls": "x"}, 1 / 4),
        ({"q": 6, "site": (1, 0, 0, 0, 0, 0)}, 1.5),
        # Run and tumble adds v^2 / 2 over the rate at which the heading is lost.
        ({"epsilon": 1.5}, 1 + 2**2 / 2 / (4 / 3)),
    ],
)
def test_time_of_the_longest_wave(settings, diffusion):
    assert times(**settings).waves == pytest.approx(DIFFUSION_TIME / diffusion, rel=0.01)


@pytest.mark.parametrize(
    ("hops", "flips", "flip_time", "diffusion"),
    [
        ((1, 1, 2, 2), {"ab": 0.1, "ba": 0.3, "cd": 1, "dc": 1}, 2.5, 1),
        ((1, 0, 0, 0), {"ab": 0.9, "ba": 0.3}, 1 / 1.2, 0.25),  # Two species never move.
        ((1, 2, 3, 3), {"ab": 0.25, "ac": 0.25}, 2, 2),  # Two states absorb the first.
        ((0, 0, 0, 0), {"ab": 0.5}, 2, np.inf),
    ],
)
def test_times_of_a_system(hops, flips, flip_time, diffusion):
    system = System(
        {name: (rate,) * 4 for name, rate in zip("abcd", hops)},
        {tuple(pair): rate for pair, rate in flips.items()},
    )
    case = LatticeCase(model=system, L=100, Ly=10)
    found = RelaxationTimes.of(case.rates(), case.lattice(), np.ones((1000, 4), int))
    assert found[:2] == pytest.approx((flip_time, DIFFUSION_TIME / diffusion), rel=0.01)


def test_only_what_has_had_too_little_time_is_doubted():
    flock = [times((8, 0, 0, 0), beta=2, epsilon=0.9)]
    assert "density waves" in relaxation_doubts(flock, 100, 20)[0]
    assert not relaxation_doubts(flock, 100, 20, waves_are_carried=True)
    assert not relaxation_doubts(flock, 1000, 200)
    assert "flips" in relaxation_doubts(flock, 1000, 999)[0]
    assert not relaxation_doubts([times(max_occupancy=2)], 20, 4)


@pytest.mark.parametrize("walls", [None, "y"])
@pytest.mark.parametrize(
    ("capacity", "dilute", "dense", "dense_fraction"),
    [
        (1, 0.05, 1, 0.5),
        (1, 0.1, 1, 0.9),
        (1, 0.05, 0.9, 0.1),
        (4, 2, 3.9, 0.5),
        (999, 0.6, 1.4, 0.5),
    ],
)
def test_a_gas_is_uniform(walls, capacity, dilute, dense, dense_fraction):
    nodes, generator = Lattice(60, 40, walls=walls).nodes, np.random.default_rng(0)
    separated = np.where(nodes.positions[:, 0] < 60 * dense_fraction, dense, dilute)
    viewer = LatticeViewer(nodes, separated.sum())

    def name(means):
        totals = generator.binomial(capacity, means / capacity)
        return viewer.pattern(1.0 * generator.multinomial(totals, [0.25] * 4)).name

    assert {name(separated) for _ in range(5)} == {"other"}
    assert {name(np.full(nodes.count, separated.mean())) for _ in range(5)} == {"gas"}
