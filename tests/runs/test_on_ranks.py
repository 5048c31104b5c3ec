"""Starts, subdivided meshes and restarts do not depend on the number of ranks."""

import numpy as np
import pytest
from support import ROOT, cli, run, save_field, small_run

import apm_fem
from apm_fem.errors import InputError
from apm_fem.storage.run import reader_of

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


def test_a_users_functions_see_all_nodes_at_once():
    case = EXACT | {"N": 4, "subdivide": 1, "unstructured": True, "tmax": 0.4, "noise": 0.1}
    case |= {"init": drawn_and_normalised, "observables": [first_density], "droplet_radius": 3}
    case |= {"field": drawn_and_normalised, "flip_law": "sinh", "disorder": 0.1}
    shared = run(**case, ranks=2)
    assert shared.summary["droplet_area"] > 0
    resumed = apm_fem.resume(shared.folder, tmax=0.8, observables=[first_density], quiet=True)
    assert_same_runs(resumed, run(**case | {"tmax": 0.8}))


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
    shared = run(**case, tmax=0.4, ranks=ranks)
    resumed = apm_fem.resume(shared.folder, tmax=0.8, ranks=ranks - 1, quiet=True)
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
    stored = reader_of(small_run(shape=shape, init="bubble", noise=0.1, tmax=0))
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
def test_resume_refuses_a_mesh_that_does_not_fit(name):
    folder = small_run(tmax=0).folder
    path = folder / "mesh" / f"{name}.npy"
    np.save(path, np.load(path) + 1)
    with pytest.raises(InputError, match="do not fit each other"):
        apm_fem.resume(folder, tmax=1, quiet=True)
