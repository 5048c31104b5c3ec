import numpy as np
import pytest

import apm_fem
from apm_fem.cases.commands import ComparisonSettings
from apm_fem.domain.lattice import Lattice
from apm_fem.launch.communicators import SerialCommunicator
from apm_fem.studies.comparison import transient
from apm_fem.studies.comparison.rescaling import BetweenSites, rescaled
from apm_fem.studies.comparison.verdict import Expectation

LINEAR = {"beta": 0, "flip_law": "sinh", "r": 0, "gamma": 0.1, "epsilon": 0.3, "rho0": 20}
CHANNEL = LINEAR | {"L": 32, "Ly": 8, "walls": "x", "init": "liquid", "tmax": 10}


def compare(**settings):
    return apm_fem.compare(**{"quiet": True, "workers": 1} | settings)


def test_a_flock_that_meets_a_wall_agrees(undrawn):
    result = compare(**CHANNEL)
    assert (result["verdict"], result["quantitative"], result["aligned"]) == ("agree", True, False)
    last = result["differences"][-1]
    piled_up = last["rho_max_equations"] - CHANNEL["rho0"]
    gap = abs(last["rho_max_lattice"] - last["rho_max_equations"])
    assert gap < 3 * last["rho_max_lattice_error"] < piled_up / 3


def test_a_layer_thinner_than_a_site_disagrees(undrawn):
    result = compare(**CHANNEL | {"epsilon": 2.5, "tmax": 3, "replicas": 4})
    assert (result["verdict"], result["quantitative"]) == ("disagree", False)
    assert "0.55 sites wide" in result["expected"]


@pytest.mark.validation
def test_equations_without_the_lattices_obstacle_disagree(undrawn, monkeypatch):
    case = LINEAR | {"L": 32, "Ly": 20, "walls": "y", "obstacle": [22, 10, 5], "init": "liquid"}
    case |= {"epsilon": 0.15, "rho0": 10, "replicas": 64}
    result = compare(**case)
    assert (result["verdict"], result["pattern_lattice"]) == ("agree", None)
    assert "axis" not in result and "staircases" in result["expected"]
    problem_of = transient._problem_of
    monkeypatch.setattr(
        transient, "_problem_of", lambda *given: problem_of(*given).changed(obstacle=None)
    )
    assert compare(**case | {"replicas": 16})["verdict"] == "disagree"


@pytest.mark.validation
def test_a_scan_in_a_triangular_disc_nears_the_equations():
    case = LINEAR | {"q": 6, "L": 10, "shape": "disc", "init": "liquid", "epsilon": 1.6}
    coarse, fine = compare(**case | {"gamma": 0.4}, tmax=2, gammas=[0.4, 0.1])["scan"]
    assert (coarse["verdict"], fine["L"]) == ("disagree", 20)
    assert fine["distance"] < 0.7 * coarse["distance"]


@pytest.mark.parametrize(
    ("changes", "is_quantitative"),
    [
        ({}, True),
        ({"epsilon": 0.5}, False),
        ({"obstacle": [9, 4, 2]}, False),
        ({"obstacle": [9, 4, 2], "epsilon": 0.15}, True),
        ({"q": 2, "epsilon": 0.9}, False),
        ({"q": 2, "epsilon": 0.9, "walls": "y"}, True),
    ],
)
def test_agreement_is_quantitative_only_to_a_wide_layer(changes, is_quantitative):
    assert (
        Expectation.of(ComparisonSettings(**CHANNEL | changes), 20).is_quantitative
        == is_quantitative
    )


def test_obstacles_and_the_start_stretch_with_the_box():
    def slope(x, y):
        return [1 + x / 32 + y / 8] * 4

    case = ComparisonSettings(**CHANNEL | {"obstacle": [9, 4, 2], "init": slope, "walls": "all"})
    point = rescaled(case, case.gamma / 4, SerialCommunicator())
    assert (point.L, point.Ly, point.walls, point.obstacle) == (64, 16, "all", (18, 8, 4))
    x, y = point.lattice().nodes.positions.T
    assert np.ptp(point.init(x, y) / slope(x / 2, y / 2)) < 1e-9


@pytest.mark.parametrize("triangular", [False, True])
def test_values_keep_their_slope_up_to_an_obstacle(triangular):
    lattice = Lattice(24, 24, triangular, triangular, "all", (12, 10, 4))
    between = BetweenSites(lattice, lattice.nodes.positions)
    angles = np.linspace(0, 2 * np.pi, 50)
    rim = np.array([12 + 4 * np.cos(angles), 10 + 4 * np.sin(angles)])
    np.testing.assert_allclose(between(*rim), rim, atol=0.01)
