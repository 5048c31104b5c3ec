"""Hops into walls and obstacles, against laws that are worked out from positions alone."""

import numpy as np
import pytest
from micro.master_equation import SIGNIFICANCE, Tiny, p_values
from micro.open_models import METHODS, Example, assert_follows_master_equation, ising
from micro.test_open_process import rates_of, whole_and_split

from apm_fem import Model
from apm_fem.domain.lattice import Lattice
from apm_fem.micro.algorithms import factory
from apm_fem.model.rates import Rates

H = 0.75**0.5
SLOWER = [pytest.param(name, marks=pytest.mark.validation) for name in METHODS[1:]]

_ELL = ((0.5, 0.5), (1.5, 0.5), (0.5, 1.5))
_ROW = ((0.5, 0.5), (1.5, 0.5), (2.5, 0.5))
_NOTCHED = (*_ROW, (0.5, 1.5), (2.5, 1.5))
_ZIGZAG = ((0.25, H / 2), (1.25, H / 2), (0.75, 1.5 * H), (1.75, 1.5 * H))
_FIELD = 0.5 * np.array([[1, 0], [0, 1], [0, 0], [1, 0], [0, 1]])
WALLED = {
    "corner": Example(
        Tiny(4, 0.4, 1.5, 2, places=_ELL),
        [{"periods": ((2, 0),)}, {"epsilon": 1.1}],
        lattice=Lattice(2, 2, walls="all", obstacles=(2, 2, 1)),
    ),
    "q = 2": Example(
        Tiny(2, 0.8, 0.6, 3, places=_ROW),
        [{"periods": ((3, 0),)}, {"epsilon": 0.4}],
        lattice=Lattice(3, 1, walls="x"),
    ),
    "notch, hard core, field": Example(
        Tiny(2, 0.6, 0.9, 3, rule=ising, H=_FIELD, M=2, places=_NOTCHED, periods=((3, 0),)),
        [{"periods": ()}, {"H": 0 * _FIELD}],
        "ising",
        lattice=Lattice(3, 2, walls="y", obstacles=(1.5, 1.5, 0.3)),
    ),
    "triangular": Example(
        Tiny(6, 0.3, 2.5, 2, gamma=3, places=_ZIGZAG, periods=((0, 2 * H),)),
        [{"periods": ()}, {"epsilon": 1.5}],
        lattice=Lattice(2, 2, True, True, walls="x"),
    ),
}


@pytest.mark.parametrize("method", ["thinning", *SLOWER])
@pytest.mark.parametrize("name", WALLED)
def test_stationary_law(name, method):
    assert_follows_master_equation(name, method, "stationary", WALLED)


@pytest.mark.parametrize("method", METHODS)
def test_transient(method):
    assert_follows_master_equation("corner", method, "transient", WALLED)


def settled(method, lattice, q, epsilon, replicas, t):
    """The summed counts of independent particles. One of each state starts on every site."""
    rates = Rates.of(Model(q, 0.0, epsilon, gamma=0, flip_law="sinh"), "paper")
    make, total = factory(method, rates, lattice), 0
    for number in range(replicas):
        replica = make({"counts": np.ones((lattice.sites, q))}, (3, number))
        replica.advance(t)
        total = total + replica.counts
    return total


def fits(counts, chances):
    """A chi-square test of all states together. Each has as many particles."""
    return p_values(counts.ravel(), (chances / chances.sum(axis=0)).ravel()) > SIGNIFICANCE


@pytest.mark.parametrize("method", ["thinning", *SLOWER])
@pytest.mark.parametrize(
    "lattice",
    [
        Lattice(6, 5, walls="all"),
        Lattice(7, 6, walls="all", obstacles=(3.5, 3, 1.3)),
        Lattice(7, 7, is_disc=True),
    ],
    ids=["box", "obstacle", "disc"],
)
def test_without_flips_each_site_has_the_ratio_of_the_rates(method, lattice):
    """The slowest mode has decayed to below 1e-3, and a ratio that is 7% off is rejected."""
    counts, epsilon = settled(method, lattice, 4, 0.3, 100, 50), 0.3
    ahead = lattice.nodes.positions @ [[1, 0, -1, 0], [0, 1, 0, -1]]
    ratio = (1 + epsilon) / (1 - epsilon / 3)
    assert fits(counts, ratio**ahead)
    assert not fits(counts, (1.07 * ratio) ** ahead) and not fits(counts, (ratio / 1.07) ** ahead)


@pytest.mark.parametrize("method", ["thinning", *SLOWER])
def test_without_flips_a_triangular_lattice_has_the_law_of_one_particle(method):
    """Its hops have no detailed balance, so that law is no power of a ratio."""
    lattice = Lattice(6, 5, True, True, walls="y", obstacles=(0.2, 2, 1.1))
    places = [(c + 0.25 + r % 2 / 2, (r + 0.5) * H) for r in range(5) for c in range(6)]
    places = [(x, y) for x, y in places if min(np.hypot([x - 0.2, x - 6.2], y - 2)) > 1.1]
    np.testing.assert_allclose(lattice.nodes.positions, places)

    def law(epsilon):
        tiny = Tiny(6, 0, epsilon, 1, gamma=1e-7, places=tuple(places), periods=((6, 0),))
        return tiny.stationary.reshape(-1, 6)

    counts = settled(method, lattice, 6, 1.0, 60, 30)
    assert fits(counts, law(1.0)) and not fits(counts, law(1.25))


@pytest.mark.parametrize("method", METHODS)
def test_stops_and_restarts_do_not_change_a_history(method):
    lattice = Lattice(16, 12, walls="x", obstacles=(8, 0, 3))
    field = np.random.default_rng(1).uniform(-0.2, 0.2, (lattice.sites, 4))
    counts = np.random.default_rng(0).integers(2, size=(lattice.sites, 4))
    whole_and_split(method, rates_of(field, repulsion=0.2), lattice, counts, (0, 0.3, 1, 7.77))
