import dataclasses

import numpy as np
import pytest
from matplotlib.image import imread
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import apm_fem
from apm_fem import InputError, Model, theory
from apm_fem.theory.dispersion import greatest_growth_rate
from apm_fem.theory.homogeneous import state_densities
from apm_fem.theory.report import describe_stability

SINGLE = Model(4, 0, 0, r=0, max_occupancy=1, velocity=10)
SKEWED = Model(4, 0.75, 2.0, flip_law="sinh", field=(0.001, 0.003, -0.001, 0))
CROWDED = {
    "hard": (Model(4, 0.75, 2.0, max_occupancy=5), lambda rho: 1 - rho / 5),
    "soft": (Model(6, 0.65, 3.0, repulsion=0.2), lambda rho: np.exp(-0.26 * rho)),
}


@pytest.mark.parametrize("v", [10, 8.0001])
def test_single_occupancy_spinodals(v):
    found = theory.summary(dataclasses.replace(SINGLE, velocity=v), 0.75)
    exact = 0.75 + np.array([-1, 1]) * np.sqrt(1 - 64 / v**2) / 4
    assert [found["phi_motility_low"], found["phi_motility_high"]] == pytest.approx(exact, abs=1e-9)
    assert found["gas_stable"] is False


def test_gas_is_called_stable_only_outside_its_spinodals():
    lines = [describe_stability(SINGLE, rho0) for rho0 in (0.59, 0.61, 0.89, 0.91)]
    assert ["gas is stable" in line for line in lines] == [True, False, False, True]
    slow = theory.summary(dataclasses.replace(SINGLE, velocity=7.999), 0.75)
    assert "too weak" in slow["reasons"]["phi_motility_low"]
    with pytest.raises(InputError, match="max_occupancy"):
        theory.summary(SINGLE, 1.01)


def test_soft_core_spinodals():
    """Without alignment, where D (1 + x) = v^2 exp(-x) (x - 1) / (2 q gamma), with x = 2 beta U rho."""
    model = Model(4, 0.5, 0, J=0, r=0, repulsion=0.5, velocity=20)

    def excess(x):
        return 50 * np.exp(-x) * (x - 1) - (1 + x)

    exact = [2 * brentq(excess, *ends) for ends in [(1, 2), (2, 9)]]
    found = theory.summary(model, 1.0)
    assert [found["phi_motility_low"], found["phi_motility_high"]] == pytest.approx(
        exact, rel=1e-10
    )


@pytest.mark.parametrize("core", CROWDED)
def test_dispersion_is_that_of_the_nonlinear_flux(core):
    """The whole right-hand side, by Fourier derivatives, on each mode."""
    (model, f), k, phases = CROWDED[core], np.array([0.3, -0.5]), np.arange(8) * np.pi / 4
    liquid = state_densities(model, 2.0, "liquid")

    def slope(u):
        return np.fft.irfft(1j * np.arange(5)[:, None] * np.fft.rfft(u, axis=0), axis=0)

    def change(rho):
        factor = f(rho.sum(axis=1, keepdims=True))
        spreading = factor * slope(rho) - rho * slope(factor)
        flux = (model.velocities @ k) * factor * rho - (k @ model.diffusion_tensors @ k) * spreading
        return model.flip_term(rho) - slope(flux)

    rates, modes = theory.dispersion(model, 2.0, k)
    for rate, mode in zip(rates, modes.T):
        wave = 1e-6 * np.outer(np.exp(1j * phases), mode)
        linear = (change(liquid + wave.real) - change(liquid - wave.real)) / 2
        assert linear == pytest.approx((rate * wave).real, abs=1e-13)


@pytest.mark.parametrize("model", [SKEWED, CROWDED["hard"][0], CROWDED["soft"][0]])
def test_lambda_is_the_long_wave_limit(model):
    rates = theory.dispersion(model, 1.8, 1e-4 * np.eye(2))[0][:, 0].real
    lambdas = [theory.lambda_parallel(model, 1.8), theory.lambda_perp(model, 1.8)]
    assert rates / 1e-8 == pytest.approx(lambdas, rel=1e-4)


@pytest.mark.parametrize("model", [Model(4, 0.75, 0, velocity=2.0), CROWDED["hard"][0]])
def test_spinodals_cross_at_epsilon_star(model):
    crossing = dataclasses.replace(model, epsilon=theory.epsilon_star(model))
    along, across = (theory.liquid_spinodal(crossing, way) for way in ("parallel", "perp"))
    assert along == pytest.approx(across, rel=1e-9)
    assert abs(crossing.epsilon - 1.908465) > 0.05


def test_states_in_a_field_are_those_that_the_flips_settle_to():
    found = theory.summary(SKEWED, 1.5)
    for name, start in [("gas_densities", [0.375] * 4), ("liquid_densities", [1.5, 0, 0, 0])]:
        path = solve_ivp(
            lambda _, rho: SKEWED.flip_term(rho), (0, 400), start, "LSODA", rtol=1e-10, atol=1e-12
        )
        assert found[name] == pytest.approx(path.y[:, -1], abs=1e-8)
        assert len(set(np.round(found[name], 6))) == 4
    assert found["M"] == pytest.approx((4 * found["liquid_densities"][0] / 1.5 - 1) / 3)
    assert (found["liquid_uniformly_stable"], found["lower_uniformly_stable"]) == (True, False)
    assert "field" in found["reasons"]["rho_star"]
    assert found["T_c"] is found["phi_gas"] is found["epsilon_star"] is None


def test_a_field_may_leave_one_state_or_no_liquid():
    model = Model(4, 0.75, 1.0, flip_law="sinh", field=(0.02, 0, 0, 0))
    assert "polarises it" in describe_stability(model, 1.0)
    assert "gas branch ends" in describe_stability(model, 1.9)
    # Below r / (2 beta J) this law's gas polarises against the field.
    thin = theory.summary(model, 0.5)
    assert (thin["M_gas"] < 0, thin["M"]) == (True, None)


def test_fastest_mode_without_a_mirror_beats_a_scan_of_the_plane():
    model, k = dataclasses.replace(SKEWED, field=(0.01, 0, 0, 0.03)), np.linspace(-1, 1, 61)
    scanned = theory.dispersion(model, 1.45, np.stack(np.meshgrid(k, k), -1))[0].real.max()
    fastest = theory.fastest_mode(model, 1.45)
    assert 1e-3 < scanned <= fastest.growth_rate < 1.05 * scanned
    angle = np.radians(fastest.angle)
    there = fastest.wavenumber * np.array([np.cos(angle), np.sin(angle)])
    assert theory.dispersion(model, 1.45, there)[0][0].real == pytest.approx(fastest.growth_rate)


def test_greatest_growth_rate_leaves_out_only_the_conserved_mode():
    model, waves = Model(4, 0.75, 2.5), [[0, 0], [0, 0.4]]
    assert greatest_growth_rate(model, np.full(4, 0.25), [[0, 0]]) == pytest.approx(-2)
    assert greatest_growth_rate(model, np.full(4, 1.0), waves) == pytest.approx(1)
    liquid = state_densities(model, 1.6, "liquid")
    assert (
        greatest_growth_rate(model, liquid, waves) > 0 > greatest_growth_rate(model, liquid, [1, 0])
    )


def test_pictures_of_a_model_without_a_liquid():
    model = dataclasses.replace(SINGLE, J=0)
    assert [imread(path).std() > 0.02 for path in apm_fem.plot_theory(model, 0.75, "out")] == [
        True
    ] * 4
