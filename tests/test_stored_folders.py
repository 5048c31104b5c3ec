"""The folders that release 0.2.0 stored open whole, and go on to the result of unbroken work."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import DATA, ROOT, mc, mostly_slow, run

import apm_fem


def metropolis(own, other, total, q, beta_J):
    return min(1, np.exp(-q * beta_J * (own - other - 1) / total))


def copied(name):
    return shutil.copytree(DATA / "format_2" / name, Path(name))


@pytest.mark.parametrize(
    ("name", "solver", "code", "tolerance"),
    [
        ("own_law", run, {"flip_law": f"{ROOT}/examples/own_law.py:SteepNoise"}, 1e-10),
        ("walls", run, {}, 1e-5),
        ("lattice", mc, {"flip_rule": metropolis}, 0),
    ],
)
def test_run_opens_whole_and_resumes_without_the_users_code(name, solver, code, tolerance):
    stored = apm_fem.open_run(copied(name))
    assert (stored.times.tolist(), stored.summary["t"]) == ([0, 1, 2], 2)
    assert stored.to_xarray().rho.max("node").values == pytest.approx(stored.series["rho_max"])
    whole = solver(**stored.case | code | {"tmax": 4})
    resumed = apm_fem.resume(name, tmax=4, quiet=True)
    assert resumed.densities() == pytest.approx(whole.densities(), abs=tolerance)


def test_stored_case_repeats_a_users_law_from_its_formula():
    stored = apm_fem.open_run(copied("own_law"))
    law = runpy.run_path(str(ROOT / "examples/own_law.py"))["SteepNoise"]
    assert stored.case["flip_law"] == law.__name__
    assert run("own_law/case.toml").densities() == pytest.approx(stored.densities(), abs=1e-10)


STUDIES = {
    "sweep": (
        apm_fem.sweep,
        {"vary": {"beta": [0.7, 0.8, 0.9]}, "L": 4, "N": 3, "tmax": 2, "rtol": 1e-12, "ranks": 1},
        "points/beta=0.7/summary.json",
        lambda result: [row[name] for row in result["points"] for name in ("t", "m_1", "rho_max")],
    ),
    "transition": (
        apm_fem.transition,
        {"densities": [3, 6], "sizes": [3, 5], "tmax": 200, "workers": 1},
        "transition-points/L=5,rho0=6.0/replica-0.npz",
        lambda result: [row[name] for row in result["points"] for name in ("m_max", "binder")],
    ),
    "phase-diagram": (
        apm_fem.phase_diagram,
        {"solver": "mc", "L": 24, "Ly": 5, "tmax": 100, "points": 2, "range": (2, 2.5), "beta": 1}
        | {"kind": "lane", "max_occupancy": 40, "workers": 1},
        "phase-diagram-points/epsilon=2.5,lane/run/summary.json",
        lambda result: [row[name] for row in result["points"] for name in ("lane_rho0", "lane_t")],
    ),
    "scan": (
        apm_fem.compare,
        {"beta": 0, "flip_law": "sinh", "r": 0, "gamma": 0.1, "epsilon": 0.6, "rho0": 20, "L": 12}
        | {"Ly": 4, "tmax": 1, "replicas": 4, "gammas": [0.1, 0.04], "workers": 1},
        "gamma=0.1/comparison.json",
        lambda result: [row[name] for row in result["scan"] for name in ("L", "distance")],
    ),
    "steady": (
        apm_fem.compare,
        {"steady": True, "flip_law": "poisson", "beta": 0.75, "rho0": 2.3, "gamma": 0.25}
        | {"epsilon": 0.75, "L": 80, "Ly": 2, "tmax": 40, "workers": 1},
        "gamma=0.25/frames/000000.npy",
        lambda result: [result["scan"][0][name] for name in ("rho_gas", "rho_liq")],
    ),
}


@pytest.mark.parametrize("name", mostly_slow(STUDIES, "sweep", "transition"))
def test_stopped_study_keeps_its_work_and_goes_on(name):
    study, settings, finished_file, numbers_of = STUDIES[name]
    finished = copied(name) / finished_file
    written = finished.stat().st_mtime_ns
    with pytest.raises(apm_fem.InputError, match="another"):
        study(**settings, J=0.95, out=name, quiet=True)
    resumed = study(**settings, out=name, quiet=True)
    assert finished.stat().st_mtime_ns == written
    assert numbers_of(resumed) == pytest.approx(
        numbers_of(study(**settings, quiet=True, out="new"))
    )


@pytest.mark.validation
def test_stopped_reproduction_keeps_its_work_and_goes_on():
    stopped = copied("reproduction") / "work/mc-1a2a4f8d51"
    started = apm_fem.open_run(stopped).versions
    result = apm_fem.reproduce(figures=["variance"], quiet=True, workers=1)
    assert (result["tasks"], result["computed"], result["failed"]) == (6, 5, [])
    resumed = apm_fem.open_run(stopped)
    assert resumed.versions == started
    assert resumed.summary["m_max"] == mc(**resumed.case).summary["m_max"]
