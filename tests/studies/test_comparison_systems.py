import numpy as np
import pytest
import systems

import apm_fem
from apm_fem import InputError, System
from apm_fem.cases.commands import ComparisonSettings
from apm_fem.cases.request import read_case
from apm_fem.launch.communicators import SerialCommunicator
from apm_fem.studies.comparison.rescaling import rescaled
from apm_fem.studies.comparison.verdict import Expectation


def waves(x, y):
    X = 2 * np.pi * x / 48
    return [3 + 2 * np.cos(X), 1 + 0 * X, 2.5 + 2 * np.sin(X), 0.7 + 0 * X]


CASE = {"model": systems.two_species, "set": {"epsilon": 0.15}, "gamma": 0.01, "init": waves}
CASE |= {"L": 48, "Ly": 12, "tmax": 50, "every": 25, "cell": 4, "replicas": 24, "quiet": True}


def settings(**changes):
    return read_case(ComparisonSettings, None, CASE | changes)


def test_two_species_agree_but_not_with_a_coupling_of_the_wrong_sign(undrawn):
    right = apm_fem.compare(**CASE)
    assert (right["verdict"], right["quantitative"]) == ("agree", True)
    row = right["differences"][-1]
    assert "m_lattice" not in row and "r" not in right["equations"]
    assert abs(row["rho[B+]_lattice"] - row["rho[B+]_equations"]) < 4 * row["rho[B+]_lattice_error"]
    wrong = apm_fem.compare(
        **CASE, equations=lambda epsilon: systems.two_species(0.6, 0.5, epsilon, 0.5)
    )
    assert (wrong["verdict"], wrong["quantitative"]) == ("disagree", False)


@pytest.mark.validation
def test_a_rare_species_is_judged_by_itself():
    hops = dict(zip(["A+", "A-", "B+", "B-"], 2 * systems.drifting(0.15)))
    lattice = System(hops, {("A+", "A-"): 1, ("B+", "B-"): 1})

    def equations(rate):
        def reaction(rho):
            a, b = rho["A+"], rate * rho["B+"]
            return {"A+": -a, "A-": a, "B+": -b, "B-": b}

        return System(hops, reaction=reaction)

    def start(x, y):
        return np.array(waves(x, y)) * [[3], [3], [0.3], [0.3]]

    case = CASE | {"model": lattice, "set": None, "init": start, "tolerance": 0.08, "gamma": 0.05}
    case |= {"tmax": 10, "every": 5}
    right = apm_fem.compare(**case, equations=equations(1))
    assert right["verdict"] == "agree"
    wrong = apm_fem.compare(**case, equations=equations(3))
    assert wrong["distance"] + 2 * wrong["distance_error"] < wrong["tolerance"]
    assert wrong["verdict"] == "disagree"
    assert "species B alone" in wrong["verdict_reason"]


@pytest.mark.validation
def test_a_scan_between_walls_notices_other_equations():
    case = CASE | {"gamma": 0.04, "L": 24, "Ly": 8, "cell": 2, "tmax": 10, "every": 5, "walls": "x"}
    case |= {"gammas": [0.04, 0.01], "out": "scan"}
    result = apm_fem.compare(**case, equations=systems.two_species(epsilon=0.15))
    assert [row["drift_factor"] for row in result["scan"]] == [1, 0.5]
    assert result["verdict"] == "agree"
    with pytest.raises(InputError, match="equations"):
        apm_fem.compare(**case, equations=systems.two_species(epsilon=0.15, K=0.5))


def test_a_lower_gamma_shrinks_the_drift_and_keeps_the_diffusion():
    case = settings(model=systems.resting(), set=None, init="gas", equations=systems.resting(4))
    point = rescaled(case, case.gamma / 4, SerialCommunicator())
    for system in (point.system, point.equations_model().system):
        assert np.allclose(system.velocities, case.system.velocities / 2)
        assert np.allclose(system.diffusion_tensors, case.system.diffusion_tensors)
    with pytest.raises(InputError, match="hop rate negative"):
        rescaled(case, 4 * case.gamma, SerialCommunicator())


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        ({}, "Quantitative: the poisson law"),
        ({"gamma": 1}, "correlate a site's particles"),
        ({"flip_law": "mean-field"}, "only at high density"),
        ({"equations": systems.two_species_equations}, "not derived from"),
        ({"set": {"epsilon": 0.9}, "walls": "x"}, "the layer at a wall is 0.56 sites"),
        ({"set": {"epsilon": 0.9}, "walls": "y"}, "Quantitative"),
    ],
)
def test_what_to_expect(changes, text):
    assert text in Expectation.of(settings(**changes), 7).text


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        ({"equations": systems.spin_sum()}, "must be the same"),
        ({"equations": "poisson"}, "FILE.py:name"),
        ({"equations": apm_fem.Model(4, 0.5, 0.5)}, "must be a System"),
        ({"equations": systems.two_species, "model": None, "set": None}, "use --flip-law"),
    ],
)
def test_unfit_equations_are_refused(changes, text):
    with pytest.raises(InputError, match=text):
        settings(**changes)
