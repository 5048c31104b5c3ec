"""The field that a case starts from, on the whole mesh."""

from collections.abc import Callable
from typing import Any

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.cases.start import PerturbationSettings, StartSettings
from apm_fem.domain.initial_states import (
    closing_winding,
    named_state,
    stripe_normal,
    undulation_wavevector,
    with_noise,
)
from apm_fem.domain.initial_table import read_initial_state
from apm_fem.domain.nodes import Nodes
from apm_fem.domain.torus import Torus, point_text
from apm_fem.errors import InputError, require
from apm_fem.storage.run import Run, reader_of
from apm_fem.theory.dispersion import eigenmodes
from apm_fem.theory.homogeneous import DoesNotExist, state_densities


def initial_densities(
    case: StartSettings, nodes: Nodes, perturb: Callable[[Floats], Floats] = lambda field: field
) -> Floats:
    """With the mean density rho0, or that of its source if the case has no rho0."""
    mean = case.rho0
    if case.init_run:
        earlier = Run(case.init_run)
        densities = _from_run(earlier, case, nodes)
        mean = mean or reader_of(earlier).nodes.mean(earlier.densities(case.init_time)).sum()
    elif case.init_file:
        densities = read_initial_state(case.init_file, case.states, nodes)
    elif callable(case.init):
        densities = _from_function(case.init, case.states, nodes.positions)
    else:
        densities = named_start(case, nodes.torus, nodes.positions)
    _require_positive(densities, nodes)
    mean = mean or float(nodes.mean(densities).sum())
    densities = perturb(densities)
    _require_positive(densities, nodes)
    return densities * (mean / nodes.mean(densities).sum())


def _require_positive(densities: Floats, nodes: Nodes) -> None:
    total = densities.sum(axis=1)
    bad = ~(np.isfinite(total) & (total > 0))
    if bad.any():
        raise InputError(
            f"The initial total density is {total[bad.argmax()]:.3g} at "
            f"{point_text(nodes.positions[bad.argmax()])}. It must be finite and above 0 everywhere, "
            "because the flip term divides by it."
        )


def named_start(case: StartSettings, torus: Torus, points: Floats) -> Floats:
    name, model = str(case.init), case.start_model()
    return named_state(name, model, case.rho0, case.state, torus, points, case.start_gas)


def perturbed(case: PerturbationSettings, nodes: Nodes, densities: Floats) -> Floats:
    """With the case's stationary stripe or eigenmode, and its noise."""
    if case.from_stripe:
        densities = _stationary_stripe(case, nodes)
    if case.mode:
        model, k = case.model(), nodes.torus.wavevector((case.mode[0], case.mode[1]))
        try:
            homogeneous = state_densities(model, case.rho0, str(case.init), case.state)
        except DoesNotExist as reason:
            raise InputError(f"There is no liquid to add a mode to: {reason}.") from None
        vector = eigenmodes(model, homogeneous, k)[1][:, case.mode_index - 1]
        wave = np.outer(np.exp(1j * nodes.positions @ k), vector).real
        densities = homogeneous + case.amplitude * case.rho0 * wave
    return with_noise(densities, case.noise, case.seed)


def _stationary_stripe(case: PerturbationSettings, nodes: Nodes) -> Floats:
    from apm_fem.fem.stripes.continuation import first_stripe, with_density
    from apm_fem.fem.stripes.undulations import leading_mode

    model, torus, kind = case.model(), nodes.torus, str(case.init)
    normal = stripe_normal(kind, model, case.state)
    winding = closing_winding(torus, normal)
    period = 2 * np.pi / float(np.linalg.norm(torus.wavevector(winding)))
    stripe = with_density(first_stripe(model, kind, period), case.rho0)
    across = nodes.positions @ normal
    densities = stripe.line.evaluate(stripe.field, across)
    if case.ripple:
        along, k = np.array([-normal[1], normal[0]]), undulation_wavevector(torus, winding)
        require(
            abs(k @ normal) < 1e-9 * abs(k @ along),
            "ripple needs a stripe along a side of a rectangular torus.",
        )
        mode = stripe.line.evaluate(leading_mode(stripe, abs(k @ along)), across)
        wave = np.exp(1j * abs(k @ along) * nodes.positions @ along)
        densities += case.ripple * case.rho0 * (mode * wave[:, None]).real
    return np.roll(densities, case.state - 1, axis=1)


def _from_run(earlier: Run, case: StartSettings, nodes: Nodes) -> Floats:
    require(
        earlier.q == case.states, f"{earlier.folder} has {earlier.q} states, not {case.states}."
    )
    require(
        reader_of(earlier).nodes.torus.same_as(nodes.torus),
        f"{earlier.folder} has the periods {reader_of(earlier).nodes.torus}, not {nodes.torus}. "
        "Give the same box; its mesh may differ.",
    )
    return earlier.sample(nodes.positions, case.init_time)


def _from_function(function: Callable[..., Any], q: int, points: Floats) -> Floats:
    result = function(*points.T.copy())
    try:
        states = [np.broadcast_to(np.asarray(state, float), len(points)) for state in result]
    except (TypeError, ValueError):
        states = []
    require(
        len(states) == q,
        f"init(x, y) must return {q} densities, one for each state, each a number or shaped like x.",
    )
    return np.column_stack(states)
