"""The tuned kernels of both schemes solve the weak form as DOLFINx assembles it."""

import numpy as np
import pytest
import systems
from support import run

from apm_fem import System
from apm_fem.fem import weak_form


def start(states):
    def densities(x, y):
        return [
            0.5 + 0.2 * np.sin(np.pi * x / 3 + s) * np.cos(np.pi * y / 3 + 2 * s)
            for s in range(states)
        ]

    return densities


def solved(states=4, **case):
    usual = {"L": 6, "N": 6, "dt": 0.05, "tmax": 0.1, "rtol": 1e-13, "init": start(states)}
    return run(**usual | case).densities()


def gap(states=4, **case):
    return np.abs(solved(states, **case) - solved(states, assembled=True, **case)).max()


def lopsided():
    """Five states on the triangular lattice have no symmetry, and the first does not move."""
    hops = np.random.default_rng(0).uniform(0, 2, (5, 6)) * np.arange(5)[:, None] / 2
    flips = {("a", "b"): lambda n: 0.3 * n["e"], ("b", "c"): 2, ("c", "a"): 1, ("e", "d"): 0.5}
    return System(dict(zip("abcde", hops)), flips)


SLOW = pytest.mark.validation
MODELS = [
    {},
    {"model": systems.two_species},
    *(
        pytest.param(case, marks=SLOW)
        for case in [
            {"model": systems.two_species_equations},
            {"model": systems.resting, "states": 3, "walls": "y", "obstacle": (3, 3, 1)},
            {"model": systems.potts, "flip_law": "mean-field", "unstructured": True, "dt": 0.01},
            {"model": systems.two_species, "ranks": 2, "walls": "x"},
            {"model": lopsided, "states": 5},
            {"model": systems.clock, "states": 8},
            {"flip_law": "poisson", "field": (0.2, 0, 0, 0.1)},
            {"flip_law": "sinh", "disorder": 0.2},
            {"max_occupancy": 4},
            {"repulsion": 0.2, "walls": "x"},
        ]
    ),
]


@pytest.mark.parametrize("scheme", ["paper", "accurate"])
@pytest.mark.parametrize("case", MODELS)
def test_tuned_and_assembled_agree(scheme, case):
    assert gap(scheme=scheme, **case) < 1e-10


@SLOW
@pytest.mark.parametrize(("model", "states", "degree"), [(systems.resting, 3, 3), (lopsided, 5, 2)])
def test_the_direct_solver_of_a_structured_torus(model, states, degree):
    assert gap(states, model=model, scheme="accurate", degree=degree) < 1e-10


def edit_term(name, monkeypatch):
    stated = getattr(weak_form, name)
    monkeypatch.setattr(weak_form, name, lambda *arguments: 1.001 * stated(*arguments))


@pytest.mark.parametrize("scheme", ["paper", pytest.param("accurate", marks=SLOW)])
@pytest.mark.parametrize(
    ("term", "case"),
    [
        ("flips", {}),
        pytest.param("flips", {"model": systems.two_species}, marks=SLOW),
        pytest.param("restricted_flux", {"max_occupancy": 4}, marks=SLOW),
    ],
)
def test_an_edit_of_the_weak_form_is_noticed(scheme, term, case, monkeypatch):
    edit_term(term, monkeypatch)
    assert gap(scheme=scheme, **case) > 1e-6


@SLOW
@pytest.mark.parametrize("scheme", ["paper", "accurate"])
@pytest.mark.parametrize("term", ["diffusion", "propulsion"])
def test_the_kernels_follow_an_edit_of_free_transport(scheme, term, monkeypatch):
    before = solved(scheme=scheme)
    edit_term(term, monkeypatch)
    assert np.abs(solved(scheme=scheme) - before).max() > 1e-6
    assert gap(scheme=scheme) < 1e-10
