"""The theory of laws that are not K0(M) - r / rho, against their closed forms."""

import dataclasses
import json

import numpy as np
import pytest

from apm_fem import Model, theory
from apm_fem.model.flips import CubicFlips, FlipLaw
from apm_fem.model.parameters import lagged_flow
from apm_fem.model.stored import flips_from_data, flips_to_data
from apm_fem.theory.homogeneous import state_densities
from apm_fem.theory.report import describe_stability
from apm_fem.theory.step_limit import largest_step


class InverseSquare(CubicFlips):
    def coupling(self, own, other, total):
        return super().coupling(own, other, total) + self.r / total - self.r / total**2


class Weak(FlipLaw):
    """The paper's law with a quarter of its alignment, given as a flow."""

    def flow(self, own, other, total, bias):
        return CubicFlips(self.q, self.beta_J / 4, self.r).flow(own, other, total, bias)


class Reentrant(CubicFlips):
    def coupling(self, own, other, total):
        return super().coupling(own, other, total) - total / 100


class TwoLiquids(FlipLaw):
    def coupling(self, own, other, total):
        square = ((own - other) / total) ** 2
        return -10 * (square - 0.09) * (square - 0.36) * (square - 0.81) - 0.01 / total


class NeverOrders(FlipLaw):
    def coupling(self, own, other, total):
        return -1 - self.beta_J * ((own - other) / total) ** 2


def summary(model, rho0):
    found = json.loads(json.dumps(theory.summary(model, rho0), allow_nan=False))
    assert {key for key, value in found.items() if value is None} == found["reasons"].keys()
    return found


def test_inverse_square_law():
    model = Model(4, 0.75, 2.5, flip_law=InverseSquare)
    found = summary(model, 2.0)
    assert (found["rho_star"], found["phi_gas"]) == pytest.approx((0.75**-0.5, 2**0.5), rel=1e-11)
    assert found["M"] == pytest.approx(theory.magnetisation(Model(4, 0.75, 0), 4.0), rel=1e-12)
    assert found["epsilon_star_linear"] is found["T_c_limit"] is None
    for name, k in [("phi_liq_parallel", [1e-3, 0]), ("phi_liq_perp", [0, 1e-3])]:
        below, above = (theory.dispersion(model, found[name] * x, k)[0][0] for x in (0.999, 1.001))
        assert below.real > 0 > above.real
    crossing = dataclasses.replace(model, epsilon=found["epsilon_star"])
    along, across = (theory.liquid_spinodal(crossing, way) for way in ("parallel", "perp"))
    assert along == pytest.approx(across, rel=1e-9)


@pytest.mark.parametrize("q", [2, 4])
def test_a_flow_law_that_orders_only_at_four_times_the_coupling(q):
    weak, paper = summary(Model(q, 3, 0.9, flip_law=Weak), 3), summary(Model(q, 0.75, 0.9), 3)
    paper["T_c"] /= 4
    names = ["T_c", "rho_star", "phi_gas", "M", "M_lower", "lambda_perp", "phi_liq_parallel"]
    assert [weak[name] for name in names] == pytest.approx([paper[x] for x in names], rel=1e-9)


def test_reentrant_law():
    model = Model(4, 0.75, 1.5, flip_law=Reentrant)
    found, (end, onset) = summary(model, 3), np.roots([0.01, -0.75, 1])
    assert found["rho_star"] == pytest.approx(onset, rel=1e-11)
    assert f"from {onset:.6g} to {end:.6g}" in found["notes"][0]
    assert found["phi_liq_parallel"] is found["epsilon_star"] is None
    # Order first appears at the density 10, where 1 / rho + rho / 100 is least.
    b = 1 / found["T_c"]
    assert 2 * b - 1 + 1 / (8 * (1 - 2 * b / 3)) == pytest.approx(0.2, abs=1e-10)
    assert "only at densities" in describe_stability(model, 80)


def test_several_liquids_are_listed_and_have_no_spinodal():
    found = summary(Model(4, 0.75, 1.5, flip_law=TwoLiquids), 1e9)
    assert (found["M"], found["M_lower"]) == pytest.approx((0.9, 0.6), abs=1e-9)
    assert "M = -0.3, 0.3, 0.6, 0.9" in found["notes"][0]
    assert "several liquids" in found["reasons"]["phi_liq_perp"]
    assert "even at beta J = 0" in found["reasons"]["T_c"]


def test_law_that_never_orders():
    found = summary(Model(4, 0.75, 1.5, flip_law=NeverOrders), 3)
    assert found["T_c"] is found["rho_star"] is found["phi_gas"] is found["M"] is None
    assert found["gas_stable"]


def test_stored_law_has_everything_but_other_temperatures():
    data = flips_to_data(Model(4, 0.75, 2.5, flip_law=InverseSquare))
    found = summary(Model(4, 0.75, 2.5, **flips_from_data(data)), 2.0)
    assert found["rho_star"] == pytest.approx(0.75**-0.5, rel=1e-11)
    assert "no other temperature" in found["reasons"]["T_c"]


def test_sinh_law_down_to_where_its_rates_overflow():
    model = Model(4, 0.75, 1.5, flip_law="sinh")
    found = summary(model, 3.0)
    # Its ordered states solve (2 + 2 M) / 4 - r / (a rho) = M coth(a M), with a = 3.
    M = np.linspace(0.01, 0.99, 200001)
    density = 1 / (3 * np.maximum((1 + M) / 2 - M / np.tanh(3 * M), 1e-9))
    assert (found["rho_star"], found["phi_gas"]) == pytest.approx((density.min(), 2), rel=1e-9)
    assert np.interp(found["M"], M, density) == pytest.approx(3, rel=1e-8)
    thin = summary(model, 0.01)
    assert (thin["gas_stable"], thin["fastest_gas_mode"]) == (True, None)
    assert "floating point" in summary(model, 1e-4)["reasons"]["gas_stable"]
    assert largest_step(model, 1e-4) == largest_step(model, 0.01) == np.inf


def test_a_law_that_is_searched_only_so_far_says_so():
    def metropolis(own, other, total):
        return min(1, np.exp(3 * (other - own) / total))

    with pytest.raises(theory.DoesNotExist, match="up to the density 100"):
        theory.critical_temperature(Model(4, 0.8, 0.6, flip_law="poisson", flip_rule=metropolis))


@pytest.mark.parametrize(
    "model",
    [
        Model(4, 0.75, 0, flip_law=InverseSquare),
        Model(4, 0.75, 0, flip_law="sinh", gamma=0.3),
        Model(4, 1.0, 0, flip_law="exponential", r=1),  # set by the minorities' differences
        Model(4, 0.8, 0, flip_law="sinh", field=(0.1, 0.03, 0, -0.05)),
    ],
    ids=["coupling", "flow", "transverse", "field"],
)
def test_step_limit_is_where_the_lagged_iteration_turns_unstable(model):
    liquid, field = state_densities(model, 1.9, "liquid"), np.array(model.field or [0.0] * 4)
    limit = largest_step(model, 1.9)
    for factor, converges in [(0.98, True), (1.02, False)]:
        rho, dt = liquid + 1e-7 * np.array([3, -2.5, 0.5, -1]), factor * limit
        for _ in range(200):
            K, S = lagged_flow(model, rho[:, None], rho[None], 1.9, field[:, None] - field)
            lagged = np.diag(K.sum(axis=1)) - K
            rho = np.linalg.solve(np.eye(4) - dt * lagged, rho + dt * (S + 0 * K).sum(axis=1))
        assert (np.abs(rho - liquid).max() < 1e-7) == converges


def test_tabulated_step_limit_is_the_papers_closed_form_across_the_fold():
    model, M0, alpha = Model(4, 0.75, 0), 1 / 3, 2.25
    densities = np.r_[np.geomspace(0.1, 1000, 15), 4 / 3 * (1 + np.array([-1e-4, 1e-4]))]
    spread = np.sqrt(np.maximum(0.75 - 1 / densities, 0) / alpha)
    rates = [1 / largest_step(model, density) for density in densities]
    assert rates == pytest.approx(4 * alpha * (M0 + spread) * spread, abs=1e-8)


def test_step_limit_in_a_varying_field_is_that_of_its_worst_place():
    model, rows = Model(4, 0.6, 0, flip_law="sinh"), np.outer([0, 0.1, 0.3], [0, 0, 1, 0])
    worst = largest_step(dataclasses.replace(model, field=rows[-1]), 3)
    assert largest_step(model, 3, rows) == pytest.approx(worst, rel=1e-3)
    assert worst < 0.7 * largest_step(model, 3)
