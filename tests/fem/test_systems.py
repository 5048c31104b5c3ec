"""Both schemes solve the equations of general systems."""

import numpy as np
import pytest
import systems
from support import DATA, load_csv, orders, run

import apm_fem
from apm_fem import InputError, NumericalError, System
from apm_fem.fem.schemes.step_solvers import TunedStep
from apm_fem.model.system_model import SystemModel
from apm_fem.theory.step_limit import largest_step_at

SLOW = pytest.mark.validation
SCHEMES = pytest.mark.parametrize("scheme", ["paper", "accurate"])
RIGHT = (2, 1, 0, 1)


def waves(x, y):
    return np.pi * x / 12, np.pi * y / 12


def start_of_flips(x, y):
    X, Y = waves(x, y)
    return [2 + np.cos(X), 0.5 + 0.2 * np.sin(Y), 1 + 0.4 * np.sin(X + Y), 1.2 - 0.5 * np.cos(X)]


def start_of_reaction(x, y):
    X, Y = waves(x, y)
    return [
        2 + 0.5 * np.cos(X),
        1 + 0.2 * np.sin(Y),
        1.4 + 0.3 * np.sin(X + Y),
        1.2 - 0.3 * np.cos(X),
    ]


STARTS = {"two_species": start_of_flips, "two_species_equations": start_of_reaction}


def error(name, **numerics):
    table = load_csv(DATA / f"{name}.csv")
    result = run(model=getattr(systems, name), init=STARTS[name], L=24, tmax=3, **numerics)
    return np.abs(result.sample(table[:, :2]) - table[:, 2:]).max()


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=SLOW)])
@pytest.mark.parametrize("name", STARTS)
def test_references(name, ranks):
    assert error(name, scheme="accurate", degree=4, N=24, tol=1e-7, ranks=ranks) < 1e-5


@SLOW
@pytest.mark.parametrize("name", STARTS)
def test_the_papers_scheme_tends_to_them(name):
    errors = [error(name, N=24 * 2**level, dt=0.02 / 4**level) for level in range(3)]
    assert orders(errors)[-1] == pytest.approx(2, abs=0.15)


@SLOW
@pytest.mark.parametrize("name", STARTS)
def test_the_papers_scheme_has_first_order_in_time(name):
    errors = [error(name, degree=3, N=16, dt=0.02 / 2**level) for level in range(2)]
    assert orders(errors)[-1] == pytest.approx(1, abs=0.1)


@SCHEMES
def test_the_potts_model_as_a_system(scheme):
    case = {"init": start_of_flips, "L": 24, "N": 8, "tmax": 2, "scheme": scheme, "rtol": 1e-12}
    case["series_every"] = 2  # The accurate scheme stops at each row, and the defaults differ.
    built_in = run(flip_law="poisson", **case).densities()
    assert run(model=systems.potts, **case).densities() == pytest.approx(built_in, abs=1e-9)


def test_a_state_that_does_not_move_and_a_species_that_is_absent():
    system = System({"a": (0, 0, 0, 0), "b": (0, 0, 0, 0), "c": (2, 1, 0, 1)}, {("a", "b"): 0.5})
    for scheme, accuracy in ({"dt": 0.01}, 5e-3), ({"scheme": "accurate", "degree": 2}, 1e-5):
        result = run(
            model=system,
            init=lambda x, y: {"a": 2 + np.sin(np.pi * x / 2)},
            L=4,
            N=4,
            tmax=1,
            **scheme,
        )
        first = result.densities(0)[:, :1]
        assert result.densities() == pytest.approx(
            first * [np.exp(-0.5), -np.expm1(-0.5), 0], abs=accuracy
        )
        assert np.abs(result.densities()[:, 2]).max() < 1e-12


def test_the_potts_model_as_a_system_has_the_built_in_step_limit():
    case = {"init": start_of_flips, "L": 24, "N": 8, "tmax": 0.1, "gamma": 20}
    built_in = run(flip_law="poisson", **case).summary["dt"]
    assert run(model=systems.potts, **case).summary["dt"] == built_in < 0.1


@SCHEMES
def test_an_absent_species_stays_absent_between_walls(scheme):
    case = {"model": systems.two_species, "L": 4, "N": 4, "tmax": 0.4, "walls": "x"}
    result = run(init=lambda x, y: {"A+": 2, "A-": 1}, scheme=scheme, **case)
    assert not result.densities()[:, 2:].any()


def test_restoring_the_mass_leaves_an_empty_state_empty():
    system = System({"a": RIGHT, "b": RIGHT, "c": RIGHT}, {("a", "b"): 1, ("b", "c"): 1})
    case = {"L": 4, "N": 6, "tmax": 0.4, "unstructured": True, "scheme": "accurate", "rtol": 1e-3}
    result = run(model=system, init=lambda x, y: {"b": 2 + np.sin(np.pi * x / 2)}, **case)
    assert result.summary["mass_correction"] > 1e-12
    assert not result.densities()[:, 0].any()


@pytest.mark.parametrize("scheme", ["paper", pytest.param("accurate", marks=SLOW)])
def test_a_resumed_run_keeps_the_mass_of_each_species(scheme):
    case = {"model": systems.two_species, "init": start_of_flips, "L": 24, "N": 8, "dt": 0.1}
    case |= {"scheme": scheme, "rtol": 1e-12}
    whole = run(tmax=1, **case)
    run(tmax=0.5, out="split", **case)
    resumed = apm_fem.resume("split", tmax=1, quiet=True).densities()
    assert resumed == pytest.approx(whole.densities(), abs=1e-10)
    assert resumed.mean(axis=0).reshape(2, 2).sum(axis=1) == pytest.approx([2.5, 2.2], abs=1e-13)


def test_a_leak_between_species_is_caught(monkeypatch):
    step = TunedStep.__call__
    monkeypatch.setattr(
        TunedStep, "__call__", lambda *given: step(*given) + np.array([1e-4, 0, -1e-4, 0])
    )
    with pytest.raises(NumericalError, match=r"the mass of the species [AB]\+, [AB]-"):
        run(model=systems.two_species, L=4, N=4, tmax=1)


def test_the_step_follows_fast_flips():
    case = {
        "model": systems.two_species_equations,
        "gamma": 30,
        "rho0": 2,
        "L": 4,
        "N": 4,
        "tmax": 1,
    }
    case["init"] = lambda x, y: [0.6, 0.4, 0.5, 0.5]
    result = run(**case)
    assert result.summary["dt"] < 0.02
    with pytest.raises(InputError, match="past the stability limit"):
        run(**case, dt=0.2)


def test_the_step_limit_of_a_damped_rotation():
    def rotation(rho):
        a, b, c = rho.values()
        turns = {"a": b - c, "b": c - a, "c": a - b}
        return {name: turn + 0.1 * (a + b + c - 3 * rho[name]) for name, turn in turns.items()}

    # Forward Euler damps the rate -0.3 + i sqrt(3) only while dt < 0.6 / 3.09.
    model = SystemModel(System(dict.fromkeys("abc", RIGHT), reaction=rotation))
    assert 0.84 < largest_step_at(model, np.ones((1, 3))) / (0.6 / 3.09) <= 1


def test_an_automatic_step_does_not_make_a_stable_gas_oscillate():
    # The Hopf point is at the total density 4.
    case = {"model": systems.two_species_equations, "L": 2, "N": 4, "tmax": 20}
    result = run(init=lambda x, y: [0.8, 0.7, 0.75, 0.75], **case)
    assert np.abs(result.densities() - 0.75).max() < 0.03


def test_an_automatic_step_shortens_itself():
    def reaction(rho):
        flow = rho["a"] * (0.2 + 30 * rho["b"] ** 4)
        return {"a": -flow, "b": flow}

    system = System({"a": RIGHT, "b": RIGHT}, reaction=reaction)
    result = run(model=system, init=lambda x, y: [1, 0], L=2, N=4, tmax=4)
    assert result.summary["dt"] < 2 / 30.2
    assert any("dt is now" in text for text in result.summary["warnings"])
    assert np.abs(result.densities() - [0, 1]).max() < 1e-6


def draining():
    def reaction(rho):
        flow = 1 + np.sqrt(rho["a"])
        return {"a": -flow, "b": flow}

    return System({"a": RIGHT, "b": RIGHT}, reaction=reaction)


def crowded():
    return System({"a": RIGHT, "b": RIGHT}, {("a", "b"): lambda n: 1 / (1 + sum(n.values()))})


@SCHEMES
@pytest.mark.parametrize(
    "path",
    [
        {},
        pytest.param({"assembled": True}, marks=SLOW),
        pytest.param({"ranks": 2}, marks=SLOW),
        pytest.param({"assembled": True, "ranks": 2}, marks=SLOW),
    ],
)
def test_a_closure_beyond_its_range_gives_its_reason(scheme, path):
    # The density piles up at one wall, so only one rank meets the limit.
    with pytest.raises(NumericalError, match=r"cannot average these rates.*mean-field"):
        run(model=crowded, rho0=400, L=4, N=4, tmax=4, walls="x", scheme=scheme, **path)


@SCHEMES
def test_a_reaction_without_a_value_is_named(scheme):
    case = {"model": draining, "L": 4, "N": 4, "tmax": 4, "scheme": scheme}
    with pytest.raises(NumericalError, match=r"not finite at the densities a = -"):
        run(init=lambda x, y: [1, 1], **case)


@SCHEMES
def test_a_start_beyond_the_closures_range_is_refused(scheme):
    with pytest.raises(InputError, match="cannot average these rates"):
        run(model=crowded, rho0=700, L=4, N=4, scheme=scheme)


@SLOW
@pytest.mark.parametrize(
    "case", [{"model": systems.two_species}, {"model": systems.resting, "walls": "y"}]
)
def test_orders_of_a_manufactured_solution(case):
    study = apm_fem.converge(manufactured=True, scheme="accurate", degree=2, quiet=True, **case)
    assert study["asymptotic"]


def test_the_step_limit_takes_no_rounding_for_an_oscillation():
    model = SystemModel(systems.two_species(beta=1.5))
    for densities in np.random.default_rng(0).uniform(0.1, 4, (300, 1, 4)):
        assert largest_step_at(model, densities) > 1e-3
