import json
import sys

import numpy as np
import pytest
from matplotlib.image import imread
from support import COMMAND, DATA, cli, finish, orders, run, spawn

from apm_fem import Model, theory
from apm_fem.theory.homogeneous import liquid_magnetisation, state_densities


@pytest.mark.parametrize("expected", json.loads((DATA / "theory.json").read_text()))
def test_reference_values(expected, capfd):
    parameters = {name: expected[name] for name in ("q", "beta", "epsilon", "rho0")}
    _, result, _ = cli(capfd, "theory", **parameters)
    assert {name: result[name] for name in expected} == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("q", [2, 3, 4, 6, 8, 20])
def test_closed_forms(q):
    beta, J, r, D, epsilon, rho0 = 0.5, 1.3, 0.7, 1.6, 0.8, 4.0
    b, model = beta * J, Model(q, beta, epsilon, D=D, J=J, r=r)
    found = theory.summary(model, rho0)
    alpha = (q * b) ** 2 * (1 - 2 * b / 3) / 2
    onset = (
        2 * q**2 * (1 - 2 * b / 3) * r / ((q - 2) ** 2 + 2 * q**2 * (2 * b - 1) * (1 - 2 * b / 3))
    )
    M0, spread = (q - 2) * b / (2 * alpha), np.sqrt(r / alpha * (1 / onset - 1 / rho0))
    expected = {
        "T_c": J / (1 - np.sqrt(6 * q**2 - 6 * q**3 + 2.5 * q**4) / (2 * q**2)),
        "rho_star": onset,
        "phi_gas": r / (2 * b - 1),
        "M": M0 + spread,
        "M_lower": M0 - spread,
    }
    if q > 2:
        M, v = M0 + spread, model.speed
        mu = M * (q * b - 1 - 2 * alpha * M + alpha * M**2)
        nu = M * (q * b - (q - 1) + 2 * alpha * M + (q - 1) * alpha * M**2)
        along, across = (q - 1) * mu - nu, M * ((q - 3) * alpha * M - q**2 * b)
        Q1, Q2 = (mu + nu) / along, q * mu / (2 * along * across)
        Q3 = q * mu * ((q - 3) / (2 * across) - q * nu / along**2) / ((q - 1) * along)
        expected["lambda_parallel"] = -q * D / 4 + Q1 * v / 4 + Q3 * v**2
        expected["lambda_perp"] = -q * D / 4 - Q1 * v / 4 + Q2 * v**2
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-10)
    assert (found["gas_stable"], found["liquid_uniformly_stable"]) == (False, True)
    assert found["lower_uniformly_stable"] == (q == 2)
    for phase in ("liquid", "lower"):
        assert model.flip_term(state_densities(model, rho0, phase)) == pytest.approx(0, abs=1e-13)


def test_general_root_finding_agrees_with_the_cubic_laws_closed_form():
    q, b, r = 5, 0.7, 0.9
    model, alpha = Model(q, b, 0, r=r), (q * b) ** 2 * (1 - 2 * b / 3) / 2
    fold = (q - 2) * b / (2 * alpha)
    spread = np.sqrt(fold**2 + (2 * b - 1 - r / 2) / alpha)
    found = [theory.magnetisation(model, 2, phase) for phase in ("liquid", "lower")]
    assert found == pytest.approx([fold + spread, fold - spread], abs=1e-14)
    assert (liquid_magnetisation(model, 2), liquid_magnetisation(model, 1)) == (found[0], None)


@pytest.mark.parametrize("q", [2, 4, 5])
def test_long_wave_limit_of_the_dispersion_relation(q):
    model, k = Model(q, 0.75, 0.9, gamma=0.6), 1e-4 * np.array([0.6, 0.8])
    limit = k**2 @ [theory.lambda_parallel(model, 2.3), theory.lambda_perp(model, 2.3)]
    assert theory.dispersion(model, 2.3, k)[0][0].real == pytest.approx(limit, rel=1e-4)


def test_epsilon_star():
    assert theory.epsilon_star(Model(4, 0.75, 0, D=2)) == pytest.approx(1.9925, abs=5e-5)
    for q, beta, quadratic, slope in [(4, 0.75, 1.859, 0.980675), (6, 0.65, 3.361, 0.868967)]:
        model = Model(q, beta, 0)
        distance = 1 - 1 / (beta * theory.critical_temperature(model))
        found = theory.epsilon_star_expansions(model)
        assert found[0] == pytest.approx(quadratic, abs=5e-4)
        assert found[1] == pytest.approx((q - 1) * (1 - slope * distance), abs=2e-6)


@pytest.mark.parametrize("q", [4, 6])
def test_expansions_are_right_to_first_order_in_the_distance_from_t_c(q):
    critical = theory.critical_temperature(Model(q, 0.5, 0))
    models = [Model(q, 1 / (critical * (1 - distance)), 0) for distance in (2e-3, 1e-3)]
    errors = [
        np.abs(np.subtract(theory.epsilon_star_expansions(m), theory.epsilon_star(m)))
        for m in models
    ]
    assert orders(errors) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    ("model", "rho0", "name", "reason"),
    [
        (Model(4, 0.3, 1), 5, "rho_star", "T_c"),
        (Model(4, 0.75, 1), 1.2, "M", "below rho_*"),
        (Model(4, 0.5, 1), 9, "phi_gas", "every density"),
        (Model(4, 1.0, 2.7), 3, "phi_liq_perp", "positive at all high"),
        (Model(4, 0.75, 0), 3, "phi_liq_parallel", "negative wherever"),
        (Model(2, 0.75, 0.9), 3, "epsilon_star", "do not cross"),
        (Model(4, 0.75, 1, r=0), 3, "epsilon_star", "r = 0"),
        (Model(35, 1.0, 1), 1e6, "lambda_perp", "uniform"),
        (Model(4, 0.75, 3), 1.6, "fastest_liquid_mode", "shorter waves"),
        (Model(4, 0.75, 1), 3, "fastest_liquid_mode", "stable"),
        (Model(4, 0, 1), 3, "M", "T_c"),
        (Model(4, 0.75, 1, gamma=0), 3, "lambda_perp", "uniform"),
        (Model(4, 0.75, 1, D=0), 3, "epsilon_star", "do not cross"),
    ],
)
def test_what_does_not_exist_is_null_with_a_reason(model, rho0, name, reason):
    found = json.loads(json.dumps(theory.summary(model, rho0), allow_nan=False))
    assert reason in found["reasons"][name]
    assert {key for key, value in found.items() if value is None} == found["reasons"].keys()


@pytest.mark.parametrize(
    ("epsilon", "rho0", "angle"), [(0.5, 1.36, 0), (2.5, 1.6, 90), (2.5, 1.68, 90)]
)
def test_fastest_mode_beats_a_fine_scan(epsilon, rho0, angle):
    model, k = Model(4, 0.75, epsilon), np.linspace(-1.2, 1.2, 121)
    # Half of the plane is enough, since the rates at -k are the complex conjugates of those at k.
    scanned = theory.dispersion(model, rho0, np.stack(np.meshgrid(k[60:], k), -1))[0].real.max()
    fastest = theory.fastest_mode(model, rho0)
    assert fastest.angle == angle
    assert scanned <= fastest.growth_rate < 1.05 * scanned
    assert theory.fastest_mode(model, 2.5, "gas") == theory.Mode(0, None, pytest.approx(0.4), None)


def test_theory_needs_no_solver_and_draws_its_pictures():
    words = [
        "theory",
        "--rho0",
        1.6,
        "--epsilon",
        2.5,
        "--k",
        0,
        0.3,
        "--out",
        "pictures",
        "--json",
    ]
    code, output, imports = finish(spawn(sys.executable, "-X", "importtime", *COMMAND[1:], *words))
    result = json.loads(output)
    assert (code, "dolfinx" in imports, "gmsh" in imports) == (0, False, False)
    assert result["liquid_modes"][0]["growth_rate"] > 0 > result["gas_modes"][0]["growth_rate"]
    assert [imread(path).std() > 0.05 for path in result["pictures"]] == [True] * 4


SMALL_MODES = {
    "q2 along, stable": (2, 0.75, 0.5, 3.0, "liquid", (1, 0), -1),
    "q2 along, unstable": (2, 0.75, 0.9, 2.1, "liquid", (1, 0), 1),
    "q2 across, stable": (2, 0.75, 0.9, 2.1, "liquid", (0, 1), -1),
    "q2 across, unstable": (2, 0.75, 0.9, 2.4, "gas", (0, 1), 1),
    "q4 along, stable": (4, 0.75, 0.5, 1.6, "liquid", (1, 0), -1),
    "q4 along, unstable": (4, 0.75, 2.5, 1.38, "liquid", (1, 0), 1),
    "q4 across, stable": (4, 0.75, 0.5, 1.6, "liquid", (0, 1), -1),
    "q4 across, unstable": (4, 0.75, 2.5, 1.45, "liquid", (0, 1), 1),
    "q6 along, stable": (6, 0.65, 0.5, 1.6, "liquid", (1, 0), -1),
    "q6 along, unstable": (6, 0.65, 4.5, 1.46, "liquid", (1, 0), 1),
    "q6 across, stable": (6, 0.65, 0.5, 1.6, "liquid", (0, 1), -1),
    "q6 across, unstable": (6, 0.65, 4.5, 1.5, "liquid", (0, 1), 1),
}


@pytest.mark.parametrize("name", SMALL_MODES)
def test_small_modes_of_the_solver_converge_to_the_dispersion_relation(name):
    q, beta, epsilon, rho0, phase, mode, sign = SMALL_MODES[name]
    case = {"q": q, "beta": beta, "epsilon": epsilon, "rho0": rho0, "init": phase, "L": 40}

    def measured(N):
        # dt falls like h^2, so the whole error is of second order in h.
        result = run(**case, N=N, dt=25.6 / N**2, tmax=2, every=1, mode=mode, amplitude=1e-6)
        k = 2 * np.pi * np.linalg.solve(result.periods, mode)
        wave = np.exp(-1j * result.points @ k)
        before, after = (wave @ result.densities(t) for t in (1, 2))
        return k, np.log(np.vdot(before, after) / np.vdot(before, before))

    (k, coarse), (_, fine) = measured(16), measured(32)
    exact = theory.dispersion(Model(q, beta, epsilon), rho0, k, phase)[0][0]
    assert np.sign(exact.real) == np.sign(fine.real) == sign
    assert orders([abs(coarse - exact), abs(fine - exact)]) == pytest.approx(2, abs=0.2)
    extrapolated = (4 * fine - coarse) / 3
    assert extrapolated.real == pytest.approx(exact.real, rel=0.01)
    assert extrapolated.imag == pytest.approx(exact.imag, rel=0.01, abs=1e-6)


def test_run_says_where_its_parameters_lie(capfd):
    errors = cli(capfd, "run", epsilon=2.5, rho0=1.6, N=4, tmax=0)[2]
    assert "the gas is stable, and the liquid (M = 0.569) is unstable across its motion" in errors
