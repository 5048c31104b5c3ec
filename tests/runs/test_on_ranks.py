"""Starts, subdivided meshes and restarts do not depend on the number of ranks.

Starting ranks is slow, so one launch of this file makes all the runs that need two of them.
"""

import os
import runpy
import sys
from contextlib import chdir
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, cli, finish, mc, run, save_field, small_run, spawn

import apm_fem
from apm_fem.errors import InputError
from apm_fem.storage.reader import RunReader

EXACT = {"L": 12, "rtol": 1e-12, "every": 0.4}


def drawn_and_normalised(x, y):
    values = np.random.default_rng(0).uniform(1, 2, (4, len(x)))
    return values / values.max() + 0.1 * x / x.max()


def first_density(x, y, densities):
    return densities[0, 0] + len(x)


def assert_same_runs(one, other):
    assert one.times.tolist() == other.times.tolist()
    for t in one.times:
        assert one.densities(t) == pytest.approx(other.densities(t), abs=1e-9)
    for name in ("mass", "rho_max", "pattern", "droplet_area", "first_density"):
        assert one.summary.get(name) == pytest.approx(other.summary.get(name), abs=1e-9)


SPACE_CHECKS = Path(__file__).with_name("space_on_ranks.py")
ODD_NAME = "a <b> & $é"
USERS_FUNCTIONS = EXACT | {"N": 4, "subdivide": 1, "unstructured": True, "noise": 0.1}
USERS_FUNCTIONS |= {
    "init": drawn_and_normalised,
    "observables": [first_density],
    "droplet_radius": 3,
}
USERS_FUNCTIONS |= {"field": drawn_and_normalised, "flip_law": "sinh", "disorder": 0.1}
SIX_STATES = {
    "rtol": 1e-12,
    "q": 6,
    "unstructured": True,
    "every": 1,
    "observables": [first_density],
}
ACCURATE = {"scheme": "accurate", "degree": 2, "tol": 1e-6, "rtol": 1e-13, "every": 1}
LATTICE = {"beta": 0.8, "rho0": 3, "L": 30, "Ly": 10, "replicas": 3, "every": 10}


def work_of_two_ranks():
    run(**USERS_FUNCTIONS, tmax=0.4, out="functions")
    small_run(init="gas", seed=4, every=1, out="noise")
    small_run(**SIX_STATES, tmax=3, out=ODD_NAME)
    apm_fem.resume("accurate", tmax=6, quiet=True)
    apm_fem.resume("lattice", tmax=40, quiet=True)
    runpy.run_path(SPACE_CHECKS, run_name="__main__")


@pytest.fixture(scope="module")
def two_ranks(tmp_path_factory):
    """Return the folder that holds the work of two ranks, and what they printed in output.txt."""
    folder = tmp_path_factory.mktemp("two_ranks")
    with chdir(folder):
        small_run(**ACCURATE, tmax=3, out="accurate")
        mc(**LATTICE, tmax=13.7, out="lattice")
        paths = {"PYTHONPATH": f"{ROOT}{os.pathsep}{ROOT / 'tests'}"}
        process = spawn(sys.executable, "-m", "mpi4py", __file__, ranks=2, env=paths)
        code, output, errors = finish(process, 600)
    assert code == 0, errors
    (folder / "output.txt").write_text(output)
    return folder


def opened(folder, ranks=2):
    result = apm_fem.open_run(folder)
    assert result.summary["ranks"] == ranks
    return result


def test_two_ranks_hold_the_parts_of_the_whole(two_ranks):
    assert "".join((two_ranks / "output.txt").read_text().split()) == "22"


@pytest.mark.validation
@pytest.mark.parametrize("ranks", [5, 11])
def test_many_ranks_hold_the_parts_of_the_whole(ranks):
    """Eleven ranks are more than the smallest mesh has unknowns."""
    code, output, errors = finish(
        spawn(sys.executable, "-m", "mpi4py", SPACE_CHECKS, ranks=ranks), 600
    )
    assert code == 0, errors
    assert "".join(output.split()) == str(ranks) * ranks


def test_a_users_functions_see_all_nodes_at_once(two_ranks):
    parallel = opened(two_ranks / "functions")
    assert parallel.summary["droplet_area"] > 0
    resumed = apm_fem.resume(parallel.folder, tmax=0.8, observables=[first_density], quiet=True)
    assert_same_runs(resumed, run(**USERS_FUNCTIONS, tmax=0.8))


def test_noise_is_fixed_by_the_seed_on_any_rank_count(two_ranks):
    first, other, none = (
        small_run(init="gas", tmax=0, **seed).densities() for seed in [{"seed": 4}, {"seed": 5}, {}]
    )
    assert np.array_equal(first, opened(two_ranks / "noise").densities(0))
    assert 1e-3 < np.abs(first - other).max() < 1e-2
    assert np.ptp(none) == 0


def test_two_ranks_write_the_files_that_paraview_reads_as_one_does(two_ranks):
    folders = two_ranks / "noise", small_run(init="gas", seed=4, every=1).folder
    for name in ("fields.xdmf", "mesh/points.npy", "mesh/triangles.npy"):
        assert len({(folder / name).read_bytes() for folder in folders}) == 1
    parallel, serial = (np.load(folder / "frames/000001.npy") for folder in folders)
    assert parallel == pytest.approx(serial)


def assert_equals_the_unbroken_run(split, settings):
    whole = small_run(**settings, tmax=6)
    assert split.times.tolist() == split.series["t"].tolist() == [0, 1, 2, 3, 4, 5, 6]
    assert split.summary["steps"] == whole.summary["steps"]
    assert_same_runs(split, whole)


def test_a_run_of_one_rank_resumes_on_two(two_ranks):
    assert_equals_the_unbroken_run(opened(two_ranks / "accurate"), ACCURATE)


@pytest.mark.validation
def test_a_run_of_two_ranks_resumes_on_three(two_ranks):
    folder = opened(two_ranks / ODD_NAME).folder
    apm_fem.resume(folder, tmax=6, ranks=3, observables=[first_density], quiet=True)
    assert_equals_the_unbroken_run(opened(folder, ranks=3), SIX_STATES)


def test_monte_carlo_resumes_on_two_ranks_bit_for_bit(two_ranks):
    split, whole = opened(two_ranks / "lattice"), mc(**LATTICE, tmax=40)
    assert np.array_equal(split.densities(), whole.densities())
    for name in whole.summary.keys() - {"seconds_stepping", "ranks", "out"}:
        assert split.summary[name] == whole.summary[name], name


@pytest.mark.validation
@pytest.mark.parametrize(
    ("case", "ranks"),
    [
        ({"N": 3}, 11),
        ({"N": 3, "assembled": True}, 11),
        ({"N": 3, "max_occupancy": 8}, 11),
        ({"N": 8, "q": 6, "degree": 3, "scheme": "accurate", "dt": 0.05}, 4),
        ({"N": 4, "obstacle": [1, 6, 2], "grading": 1, "subdivide": 1, "degree": 2}, 3),
        ({"N": 6, "walls": "y", "subdivide": 1, "scheme": "accurate", "dt": 0.05}, 5),
    ],
)
def test_any_ranks_start_and_resume(case, ranks):
    case = EXACT | {"noise": 0.1} | case
    parallel = run(**case, tmax=0.4, ranks=ranks)
    resumed = apm_fem.resume(parallel.folder, tmax=0.8, ranks=ranks - 1, quiet=True)
    assert_same_runs(resumed, run(**case, tmax=0.8))


@pytest.mark.validation
def test_tables_and_earlier_runs_reach_all_ranks():
    small, large = (run(L=12, N=N, tmax=0, noise=0.1) for N in (5, 12))
    save_field("start.csv", large.points, large.densities())
    for start in (
        {"init_run": small.folder},
        {"init_run": large.folder},
        {"init_file": "start.csv"},
    ):
        assert_same_runs(*(small_run(**start, tmax=0, ranks=ranks) for ranks in (1, 3)))


@pytest.mark.validation
@pytest.mark.parametrize(
    "start",
    [{"init": "lane", "from_stripe": True, "ripple": 0.01}, {"init": "gas", "mode": [1, 1]}],
)
def test_stripes_and_modes_reach_all_ranks(start):
    case = {"beta": 0.75, "rho0": 1.33, "epsilon": 2.5, "N": 20, "tmax": 0} | start
    assert_same_runs(*(run(**case, ranks=ranks) for ranks in (1, 2)))


@pytest.mark.validation
def test_a_bad_start_on_one_rank_is_refused_by_all():
    with pytest.raises(InputError, match=r"total density is -4 at \(11, 11\)"):
        small_run(init=lambda x, y: [np.where(np.hypot(x - 11, y - 11) < 0.5, -1, 1)] * 4, ranks=3)


@pytest.mark.parametrize("shape", ["square", "rhombus"])
def test_the_probe_sees_what_a_search_of_the_whole_mesh_gives(shape):
    stored = RunReader(small_run(shape=shape, init="bubble", noise=0.1, tmax=0).folder)
    searched = stored.pattern(0).axis_profiles
    for seen, wanted in zip(stored.profile_history()[:2], searched, strict=True):
        assert seen["rho"] == pytest.approx(wanted.total, abs=1e-7)


def test_a_sweep_knows_its_subdivided_mesh_file():
    case = {"mesh": ROOT / "meshes" / "square_unstructured.msh", "tmax": 0, "subdivide": 1}
    case |= {"vary": {"beta": [0.7]}, "out": "points", "quiet": True}
    assert [apm_fem.sweep(**case)["ran"] for _ in range(2)] == [1, 0]
    with pytest.raises(InputError, match="subdivide"):
        apm_fem.sweep(**case | {"subdivide": 2})


def test_mesh_refuses_to_subdivide(capfd):
    code, _, errors = cli(capfd, "mesh", N=4, subdivide=1)
    assert code == 2 and "subdivide it in each run" in errors


@pytest.mark.parametrize("name", ["cells", "unknown"])
def test_a_stored_mesh_that_does_not_fit_is_refused(name):
    folder = small_run(tmax=0).folder
    path = folder / "mesh" / f"{name}.npy"
    np.save(path, np.load(path) + 1)
    with pytest.raises(InputError, match="do not fit each other"):
        apm_fem.resume(folder, tmax=1, quiet=True)
    with pytest.raises(InputError, match="do not fit each other"):
        apm_fem.open_run(folder).densities()


if __name__ == "__main__":
    work_of_two_ranks()
