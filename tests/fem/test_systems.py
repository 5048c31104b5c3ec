"""Both schemes solve the equations of general systems."""

import numpy as np
import pytest
import systems
from support import DATA, load_csv, orders, run

import apm_fem
from apm_fem import InputError, NumericalError, System
from apm_fem.fem.schemes.step_solvers import TunedStep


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


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.validation)])
@pytest.mark.parametrize("name", STARTS)
def test_references(name, ranks):
    found = error(name, scheme="accurate", degree=4, N=24, tol=1e-7, ranks=ranks)
    print(name, ranks, found)
    assert found < 1e-5


@pytest.mark.validation
@pytest.mark.parametrize("name", STARTS)
def test_the_papers_scheme_tends_to_them(name):
    errors = [error(name, N=24 * 2**level, dt=0.02 / 4**level) for level in range(3)]
    assert orders(errors)[-1] == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("scheme", ["paper", "accurate"])
def test_the_potts_model_as_a_system(scheme):
    case = {"init": start_of_flips, "L": 24, "N": 8, "tmax": 2, "scheme": scheme}
    built_in = run(flip_law="poisson", **case).densities()
    assert run(model=systems.potts, **case).densities() == pytest.approx(built_in, abs=1e-7)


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


@pytest.mark.validation
@pytest.mark.parametrize(
    "case", [{"model": systems.two_species}, {"model": systems.resting, "walls": "y"}]
)
def test_orders_of_a_manufactured_solution(case):
    study = apm_fem.converge(manufactured=True, scheme="accurate", degree=2, quiet=True, **case)
    assert study["asymptotic"]
