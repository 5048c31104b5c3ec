"""The tuned kernels of both schemes solve the weak form as DOLFINx assembles it."""

import numpy as np
import pytest
import systems
from support import run

from apm_fem.fem import weak_form


def start(states):
    def densities(x, y):
        return [
            0.5 + 0.2 * np.sin(np.pi * x / 3 + s) * np.cos(np.pi * y / 3 + 2 * s)
            for s in range(states)
        ]

    return densities


def gap(states=4, **case):
    case = {"L": 6, "N": 6, "dt": 0.05, "tmax": 0.1, "rtol": 1e-13, "init": start(states)} | case
    tuned, assembled = (run(assembled=choice, **case).densities() for choice in (False, True))
    return np.abs(tuned - assembled).max()


SLOW = pytest.mark.validation
MODELS = [
    {},
    {"model": systems.two_species},
    *(
        pytest.param(case, marks=SLOW)
        for case in [
            {"model": systems.two_species_equations},
            {"model": systems.resting, "states": 3, "walls": "y", "obstacle": (3, 3, 1)},
            {"model": systems.potts, "flip_law": "mean-field", "unstructured": True},
            {"model": systems.two_species, "ranks": 2},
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
@pytest.mark.parametrize("degree", [2, 3])
def test_the_direct_solver_of_a_structured_torus(degree):
    assert gap(3, model=systems.resting, scheme="accurate", degree=degree) < 1e-10


@pytest.mark.parametrize("scheme", ["paper", pytest.param("accurate", marks=SLOW)])
def test_an_edit_of_the_weak_form_is_noticed(scheme, monkeypatch):
    stated = weak_form.flips
    monkeypatch.setattr(weak_form, "flips", lambda *arguments: 1.001 * stated(*arguments))
    assert gap(scheme=scheme) > 1e-6
