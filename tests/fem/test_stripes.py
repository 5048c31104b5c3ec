import numpy as np
import pytest
import scipy.linalg
from matplotlib.image import imread
from support import Q4, STRIPES, cli, run

import apm_fem
from apm_fem import Model, NoStripe
from apm_fem.fem.stripes.continuation import first_stripe
from apm_fem.fem.stripes.undulations import leading_rate, pencil

GROWTH_RATES = {
    0.5: (-0.01074, 0.04657),
    1.8: (-0.00257, 0.00001),
    2.2: (-0.00018, -0.01256),
    2.5: (0.00159, -0.0208),
}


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
    stripe = first_stripe(model, kind)
    operator, mass = pencil(stripe, k)
    spectrum = scipy.linalg.eigvals(np.linalg.solve(mass.toarray(), operator.toarray()))
    assert leading_rate(stripe, k).real == pytest.approx(spectrum.real.max(), abs=1e-8)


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
    ],
)
def test_no_stripe_is_not_a_result(settings, cause, capfd):
    with pytest.raises(NoStripe, match=cause):
        apm_fem.stripe(**settings)
    code, result, errors = cli(capfd, "stripe", **settings)
    assert (code, result["rho_liq"], "No stripe here" in errors) == (1, None, True)


@pytest.mark.parametrize(("q", "beta", "rho0", "state"), [(2, 0.75, 2.2, 1), (4, 0.75, 1.33, 3)])
def test_stripe_keeps_its_shape_and_speed_in_two_dimensions(q, beta, rho0, state):
    model = {"q": q, "beta": beta, "epsilon": 0.5, "rho0": rho0}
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
