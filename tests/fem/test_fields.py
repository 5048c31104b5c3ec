"""Laws that give a flow, in fields that vary in space."""

import numpy as np
import pytest

from apm_fem import InputError, Model
from apm_fem.domain.meshes.box import Box
from apm_fem.domain.nodes import Nodes
from apm_fem.fem.kernels.flips import NodalFlips
from apm_fem.fem.schemes.accurate import STABLE_EXPLICIT_STEP, stable_step
from apm_fem.fem.schemes.assembled import AssembledStep
from apm_fem.fem.schemes.paper import PaperScheme, StepLimit
from apm_fem.fem.schemes.scheme import IntegratorState
from apm_fem.fem.schemes.step_solvers import TunedStep
from apm_fem.fem.space import LocalSpace
from apm_fem.launch.communicators import world
from apm_fem.theory.step_limit import largest_step

SINH = Model(4, 0.75, 0.8, gamma=1.3, flip_law="sinh")


@pytest.fixture(scope="module")
def space():
    return LocalSpace(world(), Nodes.on(Box("rhombus", 5, 8, unstructured=True).mesh()))


@pytest.mark.parametrize(
    ("uniform", "varies"), [(None, False), ((0.3, 0, 0.1, 0), False), ((9, 0, 0, 0), True)]
)
def test_kernels_agree_with_the_plain_forms(space, uniform, varies):
    model = Model(4, 0.75, 0.8, gamma=1.3, flip_law="sinh", field=uniform)
    old, forcing, field = np.random.default_rng(0).uniform(0.2, 1, (3, space.owned, 4))
    field = field / 2 if varies else None
    tuned, plain = (kind(model, space, 0.02, 1e-14, field) for kind in (TunedStep, AssembledStep))
    assert np.abs(tuned(old, forcing) - plain(old, forcing)).max() < 1e-11
    out = np.empty_like(old)
    NodalFlips(model, field)(old, out)
    assert out == pytest.approx(model.flip_term(old, field), abs=1e-12)


def test_the_lagged_step_tends_to_the_flip_term(space):
    old, field = (np.tile(row, (space.owned, 1)) for row in ([1, 0.5, 0.5, 0.2], [0, 0.3, 0, -0.1]))
    slope = (TunedStep(SINH, space, 1e-7, 1e-15, field)(old) - old) / 1e-7
    assert slope == pytest.approx(SINH.flip_term(old, field), rel=1e-4)


def test_the_stable_step_finds_the_fastest_node_away_from_the_extremes():
    generator = np.random.default_rng(0)
    densities, field = generator.uniform(0.4, 0.6, (200, 4)), np.zeros((200, 4))
    densities[77], field[77] = 0.5, [0, 0, 1, 0]
    rates = np.abs(np.linalg.eigvals(SINH.flip_jacobian(densities, field))).max(axis=1)
    assert rates[77] > 3 * np.delete(rates, 77).max()
    assert (
        0.97 < stable_step(world(), SINH, densities, field) * rates[77] / STABLE_EXPLICIT_STEP <= 1
    )


def test_the_papers_limit_looks_at_the_field_and_at_every_density(space):
    field = np.zeros((space.owned, 4))
    field[7, 2] = 0.5
    without, within = (StepLimit(SINH, space, given)(0.2, 5) for given in (None, field))
    scanned = min(largest_step(SINH, density, field) for density in np.geomspace(0.2, 5, 300))
    assert within == pytest.approx(scanned, rel=0.03)
    assert within < 0.7 * without


def test_a_law_that_ignores_fields_is_refused_one(space):
    start = np.ones((space.owned, 4))
    settings = {"rtol": 1e-8, "automatic": True, "assembled": False, "warn": print}
    with pytest.raises(InputError, match="ignores fields"):
        PaperScheme(
            Model(4, 0.75, 0.8),
            space,
            IntegratorState(0.1, 1),
            start,
            start,
            **settings,
            field=start,
        )
