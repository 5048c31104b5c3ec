"""The theory of general systems, against closed forms and against the built-in Potts model."""

import json

import numpy as np
import pytest
import systems
from matplotlib.image import imread
from support import ROOT, cli

import apm_fem
from apm_fem import InputError, Model, System, theory
from apm_fem.cli.main import main
from apm_fem.model.system_model import SystemModel
from apm_fem.model.validity import model_warnings
from apm_fem.theory.dispersion import greatest_growth_rate
from apm_fem.theory.homogeneous import state_densities
from apm_fem.theory.report import describe_stability

CHASING = systems.two_species_equations()
CHASING_FILE = f"{ROOT}/tests/systems.py:two_species_equations"


def walkers(names, flips=None, **options):
    return System(dict.fromkeys(names, (1, 1, 1, 1)), flips, **options)


def exchange(gain):
    """Return two states, of which a gains `gain(a, b)` from b."""
    return walkers("ab", reaction=lambda n: {"a": gain(*n.values()), "b": -gain(*n.values())})


def found(result, key):
    return [state[key] for state in result["homogeneous_states"]]


def densities(result):
    return np.array([list(one.values()) for one in found(result, "densities")])


def test_spin_sum_orders_as_its_closed_form_says():
    beta, rho = 0.4, 3.0
    result = theory.summary(systems.spin_sum(beta), rho)
    assert result["phi_gas"] == pytest.approx(1 / np.sinh(beta), abs=1e-7)
    assert [(one["kind"], one["frequency"]) for one in result["bifurcations"]] == [("real", 0)]
    assert found(result, "uniformly_stable") == [False, True, True]
    m = densities(result) @ [1, -1]
    assert m[1] > 1 and m == pytest.approx(rho * np.tanh(m * np.sinh(beta)), abs=1e-9)
    assert found(result, "polarisation")[2] == pytest.approx([m[2] / rho, 0])
    rate = 2 * np.exp(-beta + rho * (np.cosh(beta) - 1)) * (rho * np.sinh(beta) - 1)
    assert found(result, "uniform_rate")[0] == pytest.approx(rate, abs=1e-9)
    assert result["limit_cycle"] is None


def test_gas_is_neutral_at_the_onset():
    sentence = describe_stability(SystemModel(systems.spin_sum(0.4)), 1 / np.sinh(0.4))
    assert "the gas is neutral" in sentence


def test_hopf_point_and_limit_cycle(capfd):
    code, result, _ = cli(capfd, "theory", model=CHASING_FILE, rho0=5, k=[0.1, 0])
    (hopf,) = result["bifurcations"]
    assert (code, hopf["kind"], hopf["becomes"]) == (0, "hopf", "unstable")
    assert [hopf["density"], hopf["frequency"]] == pytest.approx([4, 2.568051], abs=1e-6)
    assert result["limit_cycle"]["period"] == pytest.approx(2.448172, abs=1e-6)
    # On the gas, the rates are 2 exp(1 / rho) ((beta - 1 / rho) (1 +- i) - 1).
    (gas,), mode = result["homogeneous_states"], theory.fastest_mode(CHASING, 5, "gas")
    rate = 2 * np.exp(0.2) * np.array([0.05, 1.05])
    assert [gas["uniform_rate"], gas["uniform_frequency"]] == pytest.approx(rate)
    assert [mode.growth_rate, mode.frequency] == pytest.approx(rate)
    assert len(gas["modes"]) == 4 and "oscillatory instability" in " ".join(result["verdict"])


def test_printed_answer_for_unequal_species(capsys):
    assert main(["theory", "--model", CHASING_FILE, "--species-densities", "1", "2"]) == 0
    text = capsys.readouterr().out
    assert "1 of A+, A-; 2 of B+, B-" in text and "which is stable" in text
    assert "may miss a state" in text and "oscillatory" not in text and "limit cycle" not in text


def test_reciprocal_couplings_do_not_oscillate():
    result = theory.summary(SystemModel(systems.two_species(1.5, K=0.5), "mean-field"), 4)
    assert set(found(result, "uniform_frequency")) == {0} and result["limit_cycle"] is None
    assert sum(found(result, "uniformly_stable")) == 2
    assert result["phi_gas"] is None and "unstable even at" in result["reasons"]["phi_gas"]


def test_potts_system_equals_the_built_in_model():
    system, model = systems.potts(epsilon=2.5), Model(4, 0.75, 2.5, flip_law="poisson")
    liquid = state_densities(SystemModel(system), 2.6, "liquid", 3)
    assert liquid == pytest.approx(state_densities(model, 2.6, "liquid", 3), abs=1e-9)
    assert (4 * liquid[2] / 2.6 - 1) / 3 == pytest.approx(theory.magnetisation(model, 2.6))
    assert theory.gas_spinodal(system) == pytest.approx(theory.gas_spinodal(model), abs=1e-6)
    for phase in ("gas", "liquid"):
        ours, built_in = (theory.dispersion(x, 2.6, [0.2, 0.3], phase)[0] for x in (system, model))
        assert ours == pytest.approx(built_in, abs=1e-8)


def test_fastest_wave_turns_with_a_system_that_has_no_mirror_symmetry():
    flips = {(a, b): lambda n, a=a, b=b: np.exp(0.4 * (n[b] - n[a])) for a, b in ("+-", "-+")}
    hops = np.array([[1.5, 1, 1, 0.5, 1, 1], [0.5, 1, 1, 1.5, 1, 1]])
    along_x, turned = (
        theory.fastest_mode(System(dict(zip("+-", np.roll(hops, turn, 1))), flips), 2.6)
        for turn in (0, -1)
    )
    assert (along_x.angle, turned.angle) == pytest.approx((0, -60), abs=0.01)
    assert (turned.growth_rate, turned.frequency) == pytest.approx(
        (along_x.growth_rate, along_x.frequency), rel=1e-4
    )


def test_state_on_the_boundary():
    epidemic = walkers("SI", {("S", "I"): lambda n: n["I"], ("I", "S"): 2})
    above, below = (theory.summary(epidemic, rho0) for rho0 in (3, 1.99))
    assert densities(above) == pytest.approx(np.array([[2, 1], [3, 0]]))
    assert found(above, "stable") == [True, False]
    assert densities(below) == pytest.approx(np.array([[1.99, 0]]))
    assert above["phi_gas"] == pytest.approx(2, abs=1e-6)


def test_fold_ends_the_gas():
    def gain(a, b):
        x = (a - b) / (a + b)
        return x - 4 * x**3 - 0.5 + (a + b) / 4  # Its lowest root folds at x = -1 / sqrt(12).

    (fold,) = theory.summary(exchange(gain), 1)["bifurcations"]
    assert (fold["kind"], fold["density"]) == ("fold", pytest.approx(2 + 4 / 27**0.5, abs=1e-6))


def test_further_conserved_sum_is_no_neutral_mode():
    flips = {(s, t): lambda n, by=by: n[by] for s, t, by in ("abc", "cda", "bad", "dcb")}
    result = theory.summary(walkers("abcd", flips), [2, 4])
    assert found(result, "uniform_rate") == pytest.approx([-6])
    assert "1 more weighted sum" in result["notes"][1]


def test_continuous_families():
    pairs = "ab", "ba", "ac", "ca", "bc", "cb"
    voter = walkers("abc", {(s, t): lambda n, t=t: n[t] / sum(n.values()) for s, t in pairs})
    (state,) = theory.summary(voter, 3)["homogeneous_states"]
    assert state["uniform_rate"] is None and state["fastest_mode"] is None

    def ring(n):
        excess = {name: x - sum(n.values()) / 3 for name, x in n.items()}
        return {name: x * (0.1 - sum(y * y for y in excess.values())) for name, x in excess.items()}

    result = theory.summary(walkers("abc", reaction=ring), 3)
    assert found(result, "isolated") == [True, False, False, False]
    assert found(result, "uniform_rate") == pytest.approx([0.1, 0, 0, 0])
    assert result["limit_cycle"] is None


@pytest.mark.validation
def test_heteroclinic_cycle_has_no_period():
    def cyclic(n):
        x = list(n.values())
        fitness = [x[s - 1] - 2 * x[s - 2] for s in range(3)]
        mean = sum(a * b for a, b in zip(x, fitness)) / sum(x)
        return {name: n[name] * (own - mean) for name, own in zip(n, fitness)}

    result = theory.summary(walkers("abc", reaction=cyclic), 3)
    assert found(result, "uniformly_stable") == [False] * 4 and result["limit_cycle"] is None


@pytest.mark.validation
def test_period_near_the_hopf_point():
    period = theory.summary(CHASING, 4.001)["limit_cycle"]["period"]
    assert period == pytest.approx(2 * np.pi / 2.568051, abs=1e-4)


def test_what_a_run_asks():
    model = SystemModel(CHASING)
    rate = 2 * np.exp(1 / 3) * (0.25 - 1 / 3)
    assert greatest_growth_rate(model, np.full(4, 0.75), [[0, 0]]) == pytest.approx(rate)
    assert describe_stability(model, 3).endswith("the gas is stable.")
    assert describe_stability(model, 5).endswith("angular frequency 2.565.")
    assert describe_stability(model, 5, np.array([3, 1.9, 0.1, 0])).endswith("gas is unstable.")
    assert "move freely" in describe_stability(SystemModel(walkers("ab")), 1)
    assert "no homogeneous" in describe_stability(SystemModel(exchange(lambda a, b: 1 + a)), 1)


def test_range_of_the_closure():
    model = SystemModel(systems.two_species())
    assert model_warnings(model, 1, 20, False) == {}
    assert list(model_warnings(model, 1, 400, False)) == ["poisson range"]
    assert model_warnings(SystemModel(model.system, "mean-field"), 1, 1e4, False) == {}
    with pytest.raises(InputError, match="mean-field"):
        theory.summary(model, 1e4)


def test_refusals(capfd):
    for name, *arguments in [
        *(["magnetisation", 5], ["lambda_parallel", 5], ["lambda_perp", 5]),
        *(["rho_star"], ["critical_temperature"], ["liquid_spinodal", "perp"]),
        *(["epsilon_star"], ["epsilon_star_expansions"]),
    ]:
        with pytest.raises(theory.DoesNotExist, match="only for the Potts model"):
            getattr(theory, name)(CHASING, *arguments)
    for phase, reason in [("liquid", r"A\+ has the most"), (2, "the last is 1"), (1, "no wave")]:
        with pytest.raises(theory.DoesNotExist, match=reason):
            theory.fastest_mode(CHASING, 3, phase)
    for rho0, phase, reason in [(0, 1, "above 0"), ([1, 2, 3], 1, "each species"), (1, 0, "phase")]:
        with pytest.raises(InputError, match=reason):
            theory.dispersion(CHASING, rho0, [0, 1], phase)
    assert cli(capfd, "theory", species_densities=[1, 2])[0] == 2
    assert cli(capfd, "theory", model=CHASING_FILE, rho0=3, species_densities=[1, 2])[0] == 2
    nothing = theory.summary(exchange(lambda a, b: 1 + a), 1)
    assert json.loads(json.dumps(nothing, allow_nan=False))["homogeneous_states"] == []


@pytest.mark.validation
def test_pictures():
    paths = apm_fem.plot_theory(systems.spin_sum(), 3, "out")
    assert [imread(path).std() > 0.02 for path in paths] == [True, True]
