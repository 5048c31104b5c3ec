"""`mc` between walls: the geometry, what the summary says, and what is refused."""

from pathlib import Path

import numpy as np
import pytest
from support import mc

import apm_fem
from apm_fem import InputError, Model
from apm_fem.analysis.lattice_averages import time_averages
from apm_fem.analysis.lattice_samples import History
from apm_fem.analysis.pattern import LatticeViewer
from apm_fem.domain.lattice import Lattice
from apm_fem.domain.meshes.box import Box
from apm_fem.domain.nodes import Nodes

MODEL = Model(4, 0.75, 1.0)
CHANNEL = Lattice(20, 60, walls="y").nodes
X, Y = CHANNEL.positions.T
GAS = np.full((CHANNEL.count, 4), 0.2)
GAS[:, 1] += 12 * np.exp(Y - 60)
GAS[:, 3] += 12 * np.exp(-Y)
ABSENT = ["rho_gas", "rho_liq", "speed", "alpha_m", "implied_r"]


@pytest.mark.parametrize(("q", "shape"), [(4, "square"), (6, "rhombus"), (6, "disc")])
def test_the_same_numbers_mean_the_equations_region(q, shape):
    walls, obstacle = None if shape == "disc" else "y", (1.0, 20.0, 6.0)
    lattice = Lattice(40, 40, q == 6, q == 6, walls, obstacle, shape == "disc")
    box, sites = Box(shape, 40, 16, walls=walls, obstacle=obstacle), lattice.nodes
    np.testing.assert_allclose(sites.region.sides, box.region.sides)
    assert box.region.contains(sites.positions).all()
    area = Nodes.on(box.mesh(), 2).weights.sum()
    assert [sites.weights.sum(), sites.areas.sum()] == pytest.approx([area, area], rel=0.01)
    assert sites.areas.min() > 0.1 and sites.count == lattice.sites


def test_a_run_round_an_obstacle():
    case = {"L": 12, "Ly": 8, "walls": "y", "obstacle": [6, 4, 1.7], "rho0": 3, "replicas": 2}
    run = mc(**case, tmax=4, every=1, out="whole")
    summary = run.summary
    assert (len(run.points), summary["particles"], summary["rho_mean"]) == (84, 252, 3)
    assert [summary[name] for name in ["pattern", "stripes", *ABSENT]] == [None] * 7
    with pytest.warns(UserWarning, match="2 of 4 points"):
        values = run.sample([(6, 4), (3, -0.1), (0.5, 0.5), (0.5, 0)])
    assert np.isnan(values[:2]).all()
    np.testing.assert_allclose(values[2:], run.densities()[[0, 0]], atol=1e-9)
    dataset = run.to_xarray()
    assert float((dataset.rho[-1] * dataset.weight).sum()) == 252

    resumed = apm_fem.resume(mc(**case, tmax=2, every=1).folder, tmax=4, quiet=True)
    np.testing.assert_array_equal(resumed.densities(), run.densities())
    assert resumed.summary["r_hat"] == summary["r_hat"]


@pytest.mark.validation
def test_ranks_sweeps_and_pictures():
    case = {"q": 6, "L": 12, "shape": "disc", "disorder": 0.3, "tmax": 4, "replicas": 3}
    alone, shared = mc(**case, rho0=1), mc(**case, rho0=1, ranks=2)
    assert alone.summary["m_max"] == shared.summary["m_max"]
    assert [path.stem for path in apm_fem.plot(alone)] == ["snapshot", "series"]
    swept = apm_fem.sweep(**case, solver="mc", vary={"rho0": [1, 2]}, quiet=True, out="s")
    assert swept["points"][0]["m_max"] == alone.summary["m_max"] != swept["points"][1]["m_max"]


def averages_of(densities, samples=120):
    """Of independent counts with the mean `densities(t)` in the channel."""
    viewer, history = LatticeViewer(CHANNEL, densities(0).sum()), History([], [])
    generator = np.random.default_rng(0)
    for t in range(samples):
        counts = 1.0 * generator.poisson(densities(t))
        history.add(t, counts, viewer.pattern(counts), MODEL, has_walls=True)
    return time_averages([History.from_arrays(**history.arrays())], 0, MODEL, has_walls=True)


def with_liquid(inside, density=4.0):
    return GAS + np.outer(inside, [density, 0, 0, 0])


@pytest.mark.parametrize("densities", [GAS, 6 * GAS - 1.15])
def test_wall_layers_are_neither_stripes_nor_fluctuations(densities):
    """In the second the layers hold most particles, and the few in between drift by chance."""
    found, doubts, profile = averages_of(lambda t: densities)
    assert (found["pattern"], found["stripes"], doubts, profile) == ("gas", 0, [], None)
    assert [found[name] for name in ABSENT] == [None] * 5


@pytest.mark.parametrize("lanes", [[25], [15, 40]])
def test_lanes_are_told_from_denser_wall_layers(lanes):
    inside = sum(abs(Y - centre) < 5 for centre in lanes)
    found, doubts, profile = averages_of(lambda t: with_liquid(inside))
    assert (found["pattern"], found["stripes"], found["speed"]) == ("lane", len(lanes), None)
    assert not doubts
    for name, exact in [("rho_gas", 0.8), ("rho_liq", 4.8)]:
        assert abs(found[name] - exact) < 3 * found[f"{name}_error"] < 0.04 * exact
    position, rho, error = profile.T[:3]
    np.testing.assert_allclose(position, Y[::20])
    assert np.abs((rho - with_liquid(inside).sum(axis=1)[::20]) / error).max() < 4


def test_a_lane_on_its_way_to_a_wall_keeps_its_density_and_is_doubted():
    found, doubts, _ = averages_of(lambda t: with_liquid(abs(Y - 30 - t / 8) < 5))
    assert found["rho_liq"] == pytest.approx(4.8, rel=0.03)
    assert "the lane's distance" in doubts[0]


def test_particles_that_are_still_gathering_at_the_walls_are_doubted():
    """m_max does not show it."""
    _, doubts, _ = averages_of(lambda t: GAS.mean(0) + (GAS - GAS.mean(0)) * t / 120)
    assert "unevenness" in doubts[0]


@pytest.mark.validation
def test_a_band_that_no_wall_holds_back_is_that_of_the_torus():
    """At q = 2 nothing is propelled toward a wall along x."""
    case = {"q": 2, "beta": 1, "epsilon": 0.9, "rho0": 5, "L": 100, "Ly": 10, "tmax": 4000}
    channel, torus = mc(**case, walls="y").summary, mc(**case).summary
    assert channel["pattern"] == torus["pattern"] == "band"
    for name in ("rho_gas", "rho_liq", "speed"):
        error = np.hypot(channel[f"{name}_error"], torus[f"{name}_error"])
        assert abs(channel[name] - torus[name]) < 3 * error < 0.15 * torus[name]


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"walls": "all", "obstacle": [5, 5, 5.2]}, r"into 4 pieces.*has \d site"),
        ({"obstacle": [5, 5, 8]}, "cover every site"),
        ({"obstacle": [[2, 2, 1], [5, 5, 0.6]]}, r"at \(5, 5\) covers no site"),
        ({"shape": "disc", "obstacle": [0.9, 0.9, 0.82]}, "covers no site"),
        ({"walls": "x", "obstacle": [-3, 5, 2]}, "outside the walls"),
        ({"shape": "disc", "Ly": 8}, "Drop --Ly"),
        ({"shape": "disc", "walls": "x"}, "one wall all round"),
        ({"q": 6, "gluing": "plain", "walls": "y"}, "upright sides"),
        ({"q": 6, "Ly": 9, "walls": "x"}, r"9 rows are odd.*even number\.$"),
    ],
)
def test_bad_geometry_is_refused_before_anything_is_written(settings, complaint):
    with pytest.raises(InputError, match=complaint):
        mc(L=10, tmax=1, out="run", **settings)
    assert not Path("run").exists()


def test_another_shape_has_no_effect():
    run = mc(L=6, tmax=0, shape="rhombus")
    assert "--shape has no effect: it belongs to run." in run.summary["warnings"]
    assert "shape" not in run.case and len(run.periods) == 2


@pytest.mark.parametrize("walls", [{"walls": "y"}, {"obstacle": [5, 5, 2]}, {"shape": "disc"}])
def test_studies_of_the_bulk_refuse_walls(walls):
    with pytest.raises(InputError, match="needs a periodic box"):
        apm_fem.transition(densities=[1, 2], tmax=10, **walls)
    with pytest.raises(InputError, match="needs a periodic box"):
        apm_fem.phase_diagram(solver="mc", tmax=1, **walls)
    with pytest.raises(InputError, match="needs a periodic box"):
        apm_fem.compare(steady=True, tmax=1, **walls)
