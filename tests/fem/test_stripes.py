import numpy as np
import pytest
import scipy.linalg
from matplotlib.image import imread
from support import Q4, STRIPES, cli, run

import apm_fem
from apm_fem import InputError, Model, NoStripe
from apm_fem.errors import StripeNotFound
from apm_fem.fem.stripes import continuation, undulations
from apm_fem.fem.stripes.continuation import first_stripe
from apm_fem.fem.stripes.line import StaticCondensation
from apm_fem.fem.stripes.newton import resolved
from apm_fem.fem.stripes.undulations import leading_rate, pencil

GROWTH_RATES = {
    0.5: (-0.01074, 0.04657),
    1.8: (-0.00257, 0.00001),
    2.2: (-0.00018, -0.01256),
    2.5: (0.00159, -0.0208),
}


def assembled(blocks, q, extra=0):
    count, own = len(blocks), blocks.shape[1] - extra - q
    matrix = np.zeros((count * own + extra,) * 2, blocks.dtype)
    for n, block in enumerate(blocks):
        places = np.r_[(n * own + np.arange(own + q)) % (count * own), -extra:0]
        matrix[np.ix_(places, places)] += block
    return matrix


def coarse(stripe):
    """Return the stripe on fewer elements, since a dense spectrum costs their number cubed."""
    return resolved(stripe, None, tolerance=1e-4)


def dense_spectrum(stripe, k):
    operator, mass = (assembled(blocks, stripe.model.q) for blocks in pencil(stripe, k))
    return scipy.linalg.eigvals(np.linalg.solve(mass, operator))


@pytest.mark.parametrize(("q", "extra", "unit"), [(2, 0, 1j), (3, 2, 1), (6, 0, 1j)])
def test_condensed_solve_is_the_dense_one(q, extra, unit):
    random, size = np.random.default_rng(0), 9 * q + extra
    blocks = random.normal(size=(7, size, size)) + unit * random.normal(size=(7, size, size))
    matrix = assembled(blocks, q, extra)
    expected = random.normal(size=len(matrix))
    assert StaticCondensation(blocks, q, extra).solve(matrix @ expected) == pytest.approx(
        expected, abs=1e-8
    )


@pytest.mark.parametrize("stripe", STRIPES)
def test_converged_stripes(stripe):
    found = apm_fem.stripe(**stripe.model, kind=stripe.kind, period=stripe.period)
    assert [found[name] for name in ("rho_gas", "rho_liq", "speed")] == pytest.approx(
        stripe.converged, abs=1e-5
    )
    assert found["error"] < 1e-7


def test_error_estimate_covers_the_error():
    loose, tight = (
        apm_fem.stripe(q=5, beta=0.6, epsilon=2, rho0=2.2, period=80, tol=tol)
        for tol in (1e-3, 1e-11)
    )
    assert (
        max(abs(loose[name] - tight[name]) for name in ("rho_gas", "rho_liq", "speed"))
        <= loose["error"]
    )


@pytest.mark.parametrize("epsilon", GROWTH_RATES)
def test_growth_rates(epsilon):
    for kind, rate in zip(("band", "lane"), GROWTH_RATES[epsilon]):
        found = apm_fem.stripe(**Q4, epsilon=epsilon, kind=kind, length=50)
        assert found["growth_rate"] == pytest.approx(rate, rel=0.02, abs=2e-5)
        assert found["stable"] == (rate < 0)


@pytest.mark.parametrize(
    ("model", "kind", "k"),
    [
        (Model(4, 0.75, 2.9), "band", 0.5),
        (Model(4, 0.75, 0.3), "lane", 0.03),
        (Model(4, 0.47, 2.5), "lane", 0.063),
        (Model(3, 0.8, 1.0), "lane", 0.2),
    ],
)
def test_eigenvalue_search_finds_the_rightmost_of_the_dense_spectrum(model, kind, k):
    stripe = coarse(first_stripe(model, kind))
    spectrum = dense_spectrum(stripe, k)
    assert leading_rate(stripe, k).real == pytest.approx(spectrum.real.max(), abs=1e-8)


@pytest.mark.validation
def test_window_in_which_both_are_stable():
    band, lane = (
        apm_fem.stripe(**Q4, epsilon=2, kind=kind, length=50, thresholds="epsilon")
        for kind in ("band", "lane")
    )
    assert (lane["threshold_below"], band["threshold_above"]) == pytest.approx(
        (1.80, 2.23), abs=0.005
    )
    assert band["threshold_below"] is lane["threshold_above"] is None


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"rho0": 1.0}, "branch ends"),
        ({"beta": 0.3}, "T_c"),
        ({"period": 6}, "homogeneous"),
        ({"r": 0}, "coexist only"),
        ({"epsilon": 0}, "stands still"),
        ({"q": 2, "kind": "lane"}, "only in a band"),
    ],
)
def test_no_stripe_is_not_a_result(settings, cause, capfd):
    with pytest.raises(NoStripe, match=cause):
        apm_fem.stripe(**settings)
    code, result, errors = cli(capfd, "stripe", **settings)
    assert (code, result["rho_liq"], "No stripe here" in errors) == (1, None, True)
    assert result["exists"] is False


def test_a_search_that_gives_up_claims_nothing(monkeypatch, capfd):
    """Newton's method is made to fail on a branch that goes on."""
    solve = continuation.resolved

    def failing(stripe, density):
        if density and density < 1.3:
            raise StripeNotFound("Newton's method does not converge")
        return solve(stripe, density)

    assert apm_fem.stripe(rho0=1.25)["exists"]
    monkeypatch.setattr(continuation, "resolved", failing)
    code, result, errors = cli(capfd, "stripe", rho0=1.25)
    assert (code, result["exists"], "No stripe" in errors) == (1, None, False)
    assert result["reason"].startswith("The stripe was not found")


@pytest.mark.parametrize(
    ("beta", "rho0", "period", "expected"),
    [
        (0.6, 5.15, 1000, (4.411077, 6.573068, 1.821586)),
        (0.505, 100.15, 20000, (99.337531, 101.343646, 1.800052)),
    ],
)
def test_ising_bands(beta, rho0, period, expected):
    found = apm_fem.stripe(q=2, beta=beta, epsilon=0.9, rho0=rho0, period=period)
    assert (found["rho_gas"], found["rho_liq"], found["speed"]) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("epsilon", [0.1, 1.0])
def test_ising_band_tends_to_its_closed_form_at_t_c(epsilon):
    """With rho = rho_gas + m and c = v, the flips are a cubic in m whose two wells are level."""
    stripe = first_stripe(Model(2, 0.501, epsilon), "band")
    assert stripe.extremes == pytest.approx((500 - 2 / 3, 500 + 4 / 3), abs=0.01)
    assert stripe.speed == pytest.approx(2 * epsilon, rel=2e-4)


def test_negative_densities_are_warned_of():
    settings = {"beta": 1.2, "epsilon": 1.5, "period": 40}
    assert "negative" in apm_fem.stripe(**settings, rho0=0.6)["warnings"][0]
    assert apm_fem.stripe()["warnings"] == []


@pytest.mark.parametrize(
    "settings", [{"max_occupancy": 6}, {"flip_law": "sinh", "field": [0.1, 0, 0, 0]}]
)
def test_models_without_stationary_stripes_are_refused(settings):
    for study in (apm_fem.stripe, apm_fem.phase_diagram):
        with pytest.raises(InputError, match="not computed with"):
            study(**settings)


@pytest.mark.parametrize(
    ("q", "beta", "rho0", "state", "others"),
    [
        (2, 0.75, 2.2, 1, {}),
        (4, 0.75, 1.33, 3, {}),
        (4, 0.75, 1.45, 1, {"flip_law": "sinh", "velocity": 0.5}),
    ],
)
def test_stripe_keeps_its_shape_and_speed_in_two_dimensions(q, beta, rho0, state, others):
    model = {"q": q, "beta": beta, "epsilon": 0.5, "rho0": rho0, **others}
    stripe = apm_fem.stripe(**model, out="stripe")
    result = run(
        **model,
        from_stripe=True,
        state=state,
        L=50,
        N=48,
        Ly=4,
        Ny=3,
        scheme="accurate",
        degree=4,
        tol=1e-7,
        tmax=10,
    )
    moved = result.points + 10 * stripe["speed"] * Model(q, beta, 0).directions[state - 1]
    assert result.sample(moved) == pytest.approx(result.densities(0), abs=1e-4)
    for name in ("rho_gas", "rho_liq", "speed"):
        assert result.summary[name] == pytest.approx(stripe[name], abs=2e-5)
    assert imread("stripe/stripe.png").std() > 0.05


def test_undulation_grows_at_the_predicted_rate():
    result = run(
        **Q4,
        init="lane",
        from_stripe=True,
        ripple=1e-5,
        N=4,
        Ny=40,
        scheme="accurate",
        degree=4,
        tmax=20,
        every=20,
    )
    grid = np.indices((16, 64)).reshape(2, -1).T * [50 / 16, 50 / 64]
    before, after = (
        np.linalg.norm(np.fft.fft(result.sample(grid, t).reshape(16, -1), axis=0)[1])
        for t in (0, 20)
    )
    assert np.log(after / before) / 20 == pytest.approx(GROWTH_RATES[0.5][1], rel=0.002)


def test_eigenvalue_search_finds_a_bulge_that_outruns_the_flow():
    stripe, k = coarse(first_stripe(Model(4, 0.75, 0.825), "lane", 87)), 2 * np.pi / 100
    spectrum = dense_spectrum(stripe, k)
    found = leading_rate(stripe, k)
    assert found.real == pytest.approx(spectrum.real.max(), abs=1e-8)
    assert found.imag > 1.9 * k * stripe.model.speed


@pytest.mark.validation
def test_eigenvalue_search_resolves_the_crowded_modes_of_a_wide_plateau():
    """At the greatest epsilon short waves are not damped, and the first shifts lie far away."""

    def glauber(own, other, total, q, beta_J):
        return 1 / (1 + np.exp(q * beta_J * (own - other - 1) / total))

    model = Model(4, 1.2, 3, flip_law="poisson", flip_rule=glauber)
    stripe = coarse(first_stripe(model, "band", period=470))
    assert leading_rate(stripe, 5).real == pytest.approx(
        dense_spectrum(stripe, 5).real.max(), abs=1e-8
    )


def test_growth_rate_below_the_error_of_the_mesh_decides_nothing(monkeypatch):
    """The band's long waves decay like k^2, which at last is less than any mesh's error."""
    monkeypatch.setattr(undulations, "leading_rate", long_waves_only)
    short, long, endless = (apm_fem.stripe(tol=1e-4, length=L) for L in (300, 3e3, 1e9))
    assert long["growth_rate"] == pytest.approx(short["growth_rate"] / 100, rel=0.15)
    assert (long["stable"], long["warnings"]) == (True, [])
    assert (endless["growth_rate"], endless["stable"]) == (0, None)
    assert "stability is unknown" in endless["warnings"][0]


def long_waves_only(stripe, k):
    """Save the cost of the many damped waves that fit a long box."""
    return leading_rate(stripe, k) if k * 300 < 7 and not 1e-8 < k < 2e-3 else complex(-k - 1)


def test_default_density_gives_way_to_one_inside_coexistence():
    found = apm_fem.stripe(beta=0.6, tol=1e-4)
    assert found["rho_gas"] < found["rho0"] < found["rho_liq"]
    assert f"rho0 = {found['rho0']}," in found["notes"][0]
    assert apm_fem.stripe(beta=0.6, tol=1e-4, rho0=found["rho0"])["rho_liq"] == pytest.approx(
        found["rho_liq"], abs=1e-5
    )
    with pytest.raises(NoStripe):
        apm_fem.stripe(beta=0.6, rho0=1.33)
