"""Every run of the equations reports the error of its time step, or says why it cannot."""

import numpy as np
import pytest
from support import run

import apm_fem

STRIP = {"L": 50, "N": 100, "Ly": 1.5, "Ny": 3}
FAST = STRIP | {"q": 2, "epsilon": 0, "velocity": 8}


def time_warnings(summary):
    return [warning for warning in summary["warnings"] if "time step" in warning]


def test_error_of_a_drifting_wave_is_the_exact_one():
    """Without flips, each state's wave is exactly 0.1 exp(i k (x - v t) - D k^2 t)."""
    k, t = 2 * np.pi / 50, 20

    def start(x, y):
        return [1 + 0.1 * np.cos(k * x)] * 2

    result = run(**FAST | {"velocity": 2}, gamma=0, init=start, tmax=t)
    x = result.points[:, :1]
    exact = 1 + 0.1 * np.exp(-(k**2) * t) * np.cos(k * (x - np.array([2, -2]) * t))
    true = np.linalg.norm(result.densities() - exact) / np.linalg.norm(exact)
    assert result.summary["time_error"] == pytest.approx(true, rel=0.3)
    assert not time_warnings(result.summary)


def test_large_error_is_warned_of_with_a_step_that_cures_it():
    case = STRIP | {"epsilon": 1.5, "tmax": 60}
    (warning,) = time_warnings(run(**case).summary)
    assert "--scheme accurate" in warning
    assert not time_warnings(run(**case, dt=float(warning.split()[-1].rstrip("."))).summary)


def test_resumed_run_has_the_error_of_an_unbroken_one():
    whole = run(**STRIP, tmax=40).summary["time_error"]
    resumed = apm_fem.resume(run(**STRIP, tmax=15).folder, tmax=40, quiet=True)
    assert resumed.summary["time_error"] == pytest.approx(whole, rel=1e-3)


def test_instability_that_the_step_hides_is_named_also_after_resuming():
    first = run(**FAST, rho0=2.7, init="liquid", seed=1, tmax=20, series_every=20)
    assert not time_warnings(first.summary)
    summary = apm_fem.resume(first.folder, tmax=300, quiet=True).summary
    assert (summary["pattern"], summary["time_error"]) == ("liquid", None)
    assert "is unstable" in time_warnings(summary)[0]


def test_stable_liquid_has_no_error():
    summary = run(**FAST, rho0=8, init="liquid", seed=1, tmax=40).summary
    assert summary["time_error"] < 1e-3 and not time_warnings(summary)


def test_band_that_the_step_dissolves_is_named():
    case = FAST | {"rho0": 4, "init": "band", "tmax": 100}
    summary = run(**case).summary
    assert (summary["pattern"], summary["time_error"]) == ("liquid", None)
    assert "a band has dissolved" in time_warnings(summary)[0]


def test_mesh_file_gets_only_advice_that_refines_it():
    path = apm_fem.write_mesh(L=12, N=6, walls="y", grading=1)["out"]
    warnings = " ".join(
        run(mesh=path, walls="y", epsilon=2.5, init="bubble", tmax=0).summary["warnings"]
    )
    assert "wall layer" in warnings and "interface" in warnings and "--subdivide" in warnings
    assert "--N" not in warnings and "--grading" not in warnings
