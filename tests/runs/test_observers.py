import numpy as np
import pytest
from support import run, small_run

NARROW = {"L": 50, "N": 100, "Ly": 1.5, "Ny": 3}


def test_travelling_band_is_steady_and_its_speed_is_its_displacement():
    steady = run(**NARROW, until_steady=True, tmax=3000)
    summary = steady.summary
    assert (summary["stop_reason"], summary["pattern"]) == ("steady", "band")
    assert (summary["rho_gas"], summary["rho_liq"]) == pytest.approx((1.0957, 1.684), abs=5e-4)
    later = run(**NARROW, init_run=steady.folder, tmax=100, every=100, series_every=100)
    moved_back = later.sample(later.points + np.array([100 * summary["speed"], 0]))
    assert np.abs(moved_back - steady.densities()).max() < 0.01
    assert later.summary["speed"] == pytest.approx(summary["speed"], rel=1e-4)


def test_slowly_unstable_gas_is_not_taken_for_steady():
    summary = small_run(rho0=2.05, init="gas", noise=1e-7, until_steady=True, tmax=1000).summary
    assert (summary["stop_reason"], summary["pattern"]) == ("steady", "liquid")


def test_unsteady_end_is_reported():
    summary = small_run(until_steady=True).summary
    assert summary["stop_reason"] == "tmax"
    assert any("not steady" in warning for warning in summary["warnings"])


@pytest.mark.parametrize("dt", [0.1, 1 / 6, 0.13])
def test_output_falls_on_the_requested_times_and_leaves_the_steps_alone(dt):
    result = small_run(dt=dt, every=0.5, tmax=3.2, rtol=1e-12)
    assert result.times.tolist() == [0, 0.5, 1, 1.5, 2, 2.5, 3, 3.2]
    assert result.summary["steps"] == np.ceil(round(3.2 / dt, 9))
    assert np.array_equal(result.densities(), small_run(dt=dt, tmax=3.2, rtol=1e-12).densities())


@pytest.mark.validation
def test_series_is_the_same_on_several_ranks():
    serial, parallel = (
        small_run(q=6, unstructured=True, rtol=1e-12, ranks=n).series for n in (1, 3)
    )
    assert serial.pop("pattern").tolist() == parallel.pop("pattern").tolist() == ["band"] * 2
    for name, values in serial.items():
        assert parallel[name] == pytest.approx(values, abs=1e-9, nan_ok=True)


@pytest.mark.parametrize(
    ("settings", "warning"),
    [
        ({"epsilon": 2.5, "init": "lane", "L": 25, "N": 40, "tmax": 20}, "under-resolved"),
        ({"beta": 1.0, "rho0": 5, "init": "liquid"}, "negative"),
    ],
)
def test_doubtful_results_are_warned_of(settings, warning, capfd):
    (message,) = small_run(**settings).summary["warnings"]
    assert warning in message
    assert message in capfd.readouterr().err


def test_resolved_band_has_no_warning():
    assert run(**NARROW, tmax=100).summary["warnings"] == []


def test_unstable_uniform_state_is_not_taken_for_steady():
    case = {"init": "liquid", "epsilon": 2.5, "N": 10, "until_steady": True, "tmax": 60}
    unstable, stable = (run(**case, rho0=rho0).summary for rho0 in (1.4, 2.5))
    assert (unstable["stop_reason"], stable["stop_reason"], stable["warnings"]) == (
        "tmax",
        "steady",
        [],
    )
    assert "is unstable" in unstable["warnings"][0]
    assert run(**case, rho0=1.4, L=3).summary["stop_reason"] == "steady"  # no such wave fits


@pytest.mark.parametrize(("length", "reason"), [(50, "tmax"), (3, "steady")])
def test_straight_stripe_is_steady_only_if_it_is_stable(length, reason):
    box = {"L": length, "N": 3, "Ly": 50, "Ny": 24, "scheme": "accurate", "degree": 4}
    summary = run(
        **box, init="lane", from_stripe=True, until_steady=True, steady_tol=1e-4, tmax=30
    ).summary
    assert summary["stop_reason"] == reason
    assert any("rate 0.047" in warning for warning in summary["warnings"]) == (reason == "tmax")


def test_oblique_stripe_announces_its_period():
    oblique, upright = (run(q=6, N=40, state=state, tmax=0).summary["warnings"] for state in (2, 4))
    assert "its period is 12.5" in oblique[0]
    assert not any("period" in warning for warning in upright)


def test_summary_has_the_mass_that_was_restored():
    tight, loose = (small_run(rtol=rtol, assembled=True).summary for rtol in (1e-13, 1e-3))
    assert tight["mass_correction"] < 1e-11 < loose["mass_correction"] < 1e-2
