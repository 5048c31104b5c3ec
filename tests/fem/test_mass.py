"""Mass is restored after each step, so what can fail is how much had to be."""

import numpy as np
import pytest
from support import SMALL, small_run

from apm_fem import NumericalError
from apm_fem.cases.solvers import Case
from apm_fem.fem.options import petsc_options
from apm_fem.fem.schemes.scheme import IntegratorState
from apm_fem.fem.space import LocalSpace
from apm_fem.launch.communicators import world
from apm_fem.runs.equations.discretisation import make_nodes, start_scheme

PATHS = pytest.mark.parametrize(
    "path", [{}, {"assembled": True}, {"scheme": "accurate"}], ids=["tuned", "plain", "accurate"]
)


def stepped(steps, **settings):
    case = Case(**SMALL | settings)
    scheme = start_scheme(case, LocalSpace(world(), make_nodes(case, world())), lambda *_: None)
    for _ in range(steps):
        scheme.step(scheme.t + 1)
    return scheme


def leak(scheme, fraction):
    """Make each further step lose about this fraction of the mass."""
    scheme.source = lambda t: -fraction / scheme.integrator.dt * scheme.densities


@PATHS
@pytest.mark.parametrize(
    ("fraction", "rtol"), [(1e-2, 0.9), (1e-2, 1e-3), (1e-6, None), (-1e-6, None), (1e-10, 1e-13)]
)
def test_a_leak_fails_the_step(path, fraction, rtol):
    scheme = stepped(4, **path, rtol=rtol)
    leak(scheme, fraction)
    with pytest.raises(NumericalError, match="changed the mass"):
        scheme.step(100)


def test_the_correction_sums_what_was_restored():
    with petsc_options("-ksp_atol 1e-6"):
        scheme = stepped(0, scheme="accurate", dt=0.1, gamma=0, init="gas", noise=0)
        leak(scheme, 1e-9)
        for _ in range(10):
            scheme.step(1)
    assert scheme.integrator.mass_correction == pytest.approx(1e-8, rel=1e-5)
    assert IntegratorState(dt=0.2, mass=1.0, t=1.0, previous_t=0.8, steps=5).mass_correction == 0


@PATHS
def test_the_correction_follows_the_tolerance(path):
    loose, tight = (
        stepped(20, **path, unstructured=True, rtol=rtol).integrator.mass_correction
        for rtol in (0.9, 1e-14)
    )
    assert tight < 1e-13 < loose < 1e-4


@pytest.mark.parametrize(
    ("settings", "options"),
    [
        ({"L": 0.02}, ""),
        ({"L": 0.02, "assembled": True}, ""),
        ({"L": 0.2, "scheme": "accurate", "dt": 0.1, "degree": 2, "rtol": 1e-6}, ""),
        ({"rtol": 1e-14}, "-ksp_rtol 0.1 -ksp_type bcgs"),
        ({"rtol": 1e-14, "scheme": "accurate"}, "-ksp_atol 1e-3"),
        ({"rtol": 1e-14}, "-pc_type sor -ksp_atol 1e-3"),
        ({"rtol": 1e-16}, "-ksp_type preonly -pc_type lu"),
        ({"gamma": 1e5, "beta": 0.1, "init": "gas"}, ""),
    ],
)
def test_stiff_or_inexact_solves_pass(settings, options):
    with petsc_options(options):
        scheme = stepped(15, seed=1, **settings)
    assert scheme.integrator.mass_correction < 1e-3
    assert np.isfinite(scheme.densities).all()


def test_a_loose_plain_solve_still_moves():
    loose, tight = (small_run(assembled=True, rtol=rtol).densities() for rtol in (0.5, 1e-12))
    assert loose == pytest.approx(tight, abs=1e-4)
