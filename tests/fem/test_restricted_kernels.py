"""The kernels of restricted hopping against the weak form, and the limits of its steps."""

import numpy as np
import pytest

from apm_fem import InputError, Model, NumericalError
from apm_fem.domain.meshes.box import Box
from apm_fem.domain.nodes import Nodes
from apm_fem.fem import weak_form
from apm_fem.fem.backend import compile_form, dolfinx, ufl
from apm_fem.fem.kernels.local_matrices import LocalMatrices
from apm_fem.fem.kernels.restricted import RestrictedFlux
from apm_fem.fem.schemes.accurate import AccurateScheme
from apm_fem.fem.schemes.assembled import AssembledStep
from apm_fem.fem.schemes.paper import PaperScheme, StepLimit
from apm_fem.fem.schemes.scheme import IntegratorState
from apm_fem.fem.schemes.step_solvers import TunedStep
from apm_fem.fem.space import LocalSpace
from apm_fem.launch.communicators import world
from apm_fem.model.hopping import hopping_of

# The random densities overfill the hard core in places.
MODELS = [
    Model(3, 0.6, 0.8, D=0.7, r=0.4, max_occupancy=2),
    Model(5, 0.6, 0.8, D=0.7, r=0.4, repulsion=0.6),
]


def space_on(box, degree=1):
    return LocalSpace(world(), Nodes.on(box.mesh(), degree))


def scheme_from(start, model, space, kind, dt, warn=print):
    arguments = model, space, IntegratorState(dt=dt, mass=space.mass(start)), start, start
    if kind == "accurate":
        return AccurateScheme(*arguments, tol=1e-3, rtol=1e-5, warn=warn)
    return PaperScheme(
        *arguments, rtol=1e-10, automatic=kind == "automatic", assembled=False, warn=warn
    )


@pytest.mark.parametrize("model", MODELS, ids=["hard", "soft"])
def test_the_tuned_step_is_the_assembled_one(model):
    space = space_on(Box("rhombus", 5, 8, unstructured=True))
    tuned, plain = (kind(model, space, 0.02, 1e-14) for kind in (TunedStep, AssembledStep))
    for old in np.random.default_rng(0).uniform(0.2, 1, (2, space.owned, model.q)):
        assert np.abs(tuned(old) - plain(old)).max() < 1e-12


@pytest.mark.parametrize(
    ("model", "degree"), [(MODELS[0], 3), (MODELS[1], 2)], ids=["hard", "soft"]
)
def test_the_flux_is_the_weak_forms_and_has_its_jacobian(model, degree):
    space = space_on(Box("rhombus", 5, 4, unstructured=True), degree)
    base, slope, change = np.random.default_rng(0).uniform(0.2, 1, (3, space.owned, model.q))
    states, unknowns = space.blocked(model.q)
    fetch, w = space.ghost_scatter(unknowns, model.q), ufl.TestFunction(states)
    rho, rate = dolfinx.fem.Function(states), dolfinx.fem.Function(states)
    form = weak_form.mass(rate, w) + weak_form.all_transport(model, space, rho, w, lagged=rho)
    compiled = compile_form(space.comm, form)

    def plain(slope):
        rho.x.array[:] = fetch(base + 0.1 * slope).ravel()
        rate.x.array[:] = fetch(slope).ravel()
        fetch.rows.flat = dolfinx.fem.assemble_vector(compiled).array
        return fetch.add_to_owners()

    flux, out = (
        RestrictedFlux(model, hopping_of(model), LocalMatrices(model, space), degree),
        0 * base,
    )
    flux.residual((base, base[:0]), 0.1, (slope, slope[:0]), out)
    assert np.abs(out + plain(slope)).max() < 1e-12
    flux.linearise()
    flux.multiply(0.1, (change, change[:0]), out)
    derivative = (plain(slope + 1e-6 * change) - plain(slope - 1e-6 * change)) / 2e-6
    assert np.abs(out - derivative).max() < 1e-6


@pytest.mark.parametrize(
    ("settings", "density", "L", "fractions"),
    [
        ({"max_occupancy": 1}, 0.9, 4, [0.25] * 4),
        ({"repulsion": 1}, 2, 4, [0.25] * 4),
        ({"max_occupancy": 1, "velocity": 10, "gamma": 0}, 0.9, 24, [1, 0, 0, 0]),
    ],
    ids=["hard", "soft", "propulsion"],
)
def test_the_step_limit_is_sharp(settings, density, L, fractions):
    model = Model(4, 0.5, 0, **{"gamma": 0.1} | settings)
    space = space_on(Box("square", L, 12))
    limit = StepLimit(model, space, None)(density, density)
    long_wave = np.cos(4 * np.pi * space.positions[:, :1] / L)
    noise = 1e-9 * np.random.default_rng(0).normal(long_wave, 0.1)

    def grows(dt):
        step, rho = TunedStep(model, space, dt, 1e-14), (density + noise) * fractions
        for _ in range(300):
            rho = step(rho)
            if rho.sum(axis=1).std() > 1.1 * noise.std():
                return True
        return False

    assert [grows(0.95 * limit), grows(1.25 * limit)] == [False, True]
    with pytest.raises(InputError, match="stability limit"):
        scheme_from((density + noise) * fractions, model, space, "paper", 1.01 * limit)


@pytest.mark.parametrize("kind", ["automatic", "accurate"])
def test_a_full_start_is_refused(kind):
    space = space_on(Box("square", 4, 4))
    start = np.full((space.owned, 4), 0.2)
    start[5] = 0.25
    with pytest.raises(InputError, match=r"reaches 1 at .*max-occupancy is 1"):
        scheme_from(start, Model(4, 0.5, 1, max_occupancy=1), space, kind, 0.01)


@pytest.mark.parametrize("kind", ["automatic", "accurate"])
@pytest.mark.parametrize(("velocity", "outcome"), [(12, "jam"), (20, "warning"), (200, "failure")])
def test_a_jam_forms_and_is_never_overfilled_in_silence(kind, velocity, outcome):
    model = Model(4, 0, 1, r=0, max_occupancy=1, velocity=velocity)
    space, warnings = space_on(Box("rectangle", 6, 24, Ly=1.5, Ny=3)), set()
    wave = np.sin(np.pi * space.positions[:, :1] / 3)
    start = 0.75 / 4 * (1 + 0.5 * wave * [1, 0, -1, 0])
    scheme = scheme_from(start, model, space, kind, 0.01, lambda topic, _: warnings.add(topic))
    try:
        while scheme.t < 2:
            scheme.step(2)
    except NumericalError as error:
        assert (outcome, "max-occupancy" in str(error)) == ("failure", True)
        return
    assert outcome == ("warning" if "occupancy" in warnings else "jam")
    assert scheme.min_density < 0.6 < 0.85 < scheme.max_density
