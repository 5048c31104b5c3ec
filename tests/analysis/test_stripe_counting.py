"""Stripes of known shape and speed, under shot noise."""

import numpy as np
import pytest
from support import mc

from apm_fem import Model
from apm_fem.analysis.grid import Grid, GridBlock
from apm_fem.analysis.lattice_averages import time_averages
from apm_fem.analysis.lattice_samples import History, Sample
from apm_fem.analysis.pattern import PATTERNS, LatticeViewer, find_pattern
from apm_fem.domain.lattice import Lattice
from apm_fem.domain.region import Region

MODEL, LENGTH, GAS, LIQUID = Model(4, 0.8, 0.9), 180, 0.8, 6.0
EVEN, UNEVEN = [(30, 24), (90, 24), (150, 24)], [(40, 70), (100, 16), (140, 24)]
SPEED = 1.2  # of a state's particles, and so of a stripe that holds only those beside the gas


def stripes(x, layout, states):
    """`layout` has each stripe's centre and width."""
    densities = np.full((len(x), 4), GAS / 4)
    for (centre, width), state in zip(layout, states):
        distance = np.abs((x - centre + LENGTH / 2) % LENGTH - LENGTH / 2)
        densities[:, state] += (LIQUID - GAS) * (1 + np.tanh(width / 2 - distance)) / 2
    return densities


def averages(layout_at, states, speed=0.0, every=1.0, samples=120):
    nodes, generator = Lattice(LENGTH, 10, False).nodes, np.random.default_rng(0)
    viewer, history = LatticeViewer(nodes, 3 * nodes.count), History([], [])
    for t in every * np.arange(samples):
        mean = stripes(nodes.positions[:, 0] - speed * t, layout_at(t), states)
        counts = generator.poisson(mean).astype(float)
        history.add(t, counts, viewer.pattern(counts), MODEL)
    return time_averages([history], 0, MODEL)


@pytest.mark.parametrize(
    ("layout", "states", "speed", "every"),
    [
        (EVEN[:1], [0], SPEED, 1),
        (EVEN, [0, 0, 0], SPEED, 70),  # more than a spacing between samples
        (UNEVEN, [2, 2, 2], -SPEED, 1),
        (UNEVEN, [1, 1, 1], 0, 1),
        (EVEN, [1, 3, 1], 0, 1),
    ],
)
def test_each_stripe_is_seen_in_its_own_frame(layout, states, speed, every):
    found, doubts, profile = averages(lambda _: layout, states, speed, every)
    assert (found["pattern"], found["stripes"]) == ("band" if speed else "lane", len(layout))
    assert not doubts
    for name, exact in {"rho_gas": GAS, "rho_liq": LIQUID, "speed": abs(speed)}.items():
        assert abs(found[name] - exact) < 4 * found[f"{name}_error"] < 0.2
    assert len(profile) == LENGTH // len(layout)
    assert profile[len(profile) // 2, 3] == pytest.approx(LIQUID - GAS, abs=0.3)


@pytest.mark.parametrize("when", [15, 105])
def test_coarsening_is_doubted(when):
    merged = [(30, 24), (120, 48)]
    found, doubts, _ = averages(lambda t: EVEN if t < when else merged, [1, 1, 1])
    assert found["stripes"] == (2 if when < 60 else 3)
    assert all(words in doubts[0] for words in ("the pattern changes", "2 lanes", "3 lanes"))


@pytest.mark.validation
def test_three_lanes_have_the_densities_of_one():
    def lanes(x, y):
        return [np.where(y % 30 < 11, 6 if state == 0 else 0.05, 0.1) for state in range(4)]

    case = {"beta": 0.9, "epsilon": 2.7, "rho0": 2.5, "L": 10, "tmax": 600, "series_every": 4}
    one, three = (mc(**case, Ly=30 * count, init=lanes).summary for count in (1, 3))
    assert (one["stripes"], three["stripes"]) == (1, 3)
    assert three["rho_gas"] == pytest.approx(one["rho_gas"], abs=0.05)
    assert three["rho_liq"] == pytest.approx(one["rho_liq"], abs=0.5)


@pytest.mark.parametrize(
    ("layout", "shift", "expected"),
    [(EVEN, 0.3, 0.3), (EVEN, 50, -10), ([(30, 24), (90, 30), (150, 18)], 50, 50)],
)
def test_shift_of_several_smooth_bands(layout, shift, expected):
    def pattern(points, moved):
        grid = Grid(Region([[LENGTH, 0], [0, 10]]), (points, 2), np.zeros(2))
        return find_pattern(
            GridBlock(grid), stripes(grid.points()[:, 0] - moved, layout, [0, 0, 0])
        )

    before, now = pattern(360, 0), pattern(720, shift)
    assert (now.name, now.state, now.profile.winding) == ("band", 1, (1, 0))
    assert now.profile.shift_from(before.profile) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("tilt", [0, 1])
def test_extreme_of_a_noisy_plateau_is_covered(tilt):
    x, generator = np.linspace(-1, 1, 39), np.random.default_rng(1)
    exact = np.where(np.abs(x) < 0.6, LIQUID + 0.2 * tilt * x, GAS)
    samples = [Sample(t, 0.5, 0, PATTERNS.index("lane"), 1, 0, 39, 0, 0) for t in range(100)]
    z = []
    for _ in range(50):
        profiles = list(exact + 0.3 * generator.normal(size=(100, 2, 39)))
        found, _, _ = time_averages([History(samples, profiles)], 0, MODEL)
        z.append((found["rho_liq"] - exact.max()) / found["rho_liq_error"])
    assert np.sqrt(np.mean(np.square(z))) == pytest.approx(1, abs=0.3)
