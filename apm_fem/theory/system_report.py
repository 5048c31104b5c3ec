"""This module collects the theory's results for a general system, and puts them into words."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NotRequired, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from apm_fem.arrays import Floats
from apm_fem.errors import DoesNotExist, InputError
from apm_fem.model.system_model import States, SystemModel
from apm_fem.model.validity import model_warnings
from apm_fem.theory.bifurcations import Bifurcation, GasBranch, gas_branch
from apm_fem.theory.dispersion import (
    FastestMode,
    ListedMode,
    checked_wavevectors,
    fastest_wave,
    listed_modes,
    some_wave_grows,
)
from apm_fem.theory.limit_cycle import limit_cycle
from apm_fem.theory.system_states import (
    SteadyState,
    UniformDynamics,
    equal_densities,
    steady_states,
)


class ListedState(TypedDict):
    """This is one homogeneous state of a system. `stable` covers waves too.

    A polarisation is the mean heading (x, y) of the particles. The uniform rate and its angular
    frequency are those of the most unstable uniform perturbation that keeps the conserved sums.
    """

    densities: dict[str, float]
    polarisation: list[float]
    species_polarisations: list[list[float]]
    isolated: bool
    uniformly_stable: bool
    uniform_rate: float | None
    uniform_frequency: float | None
    stable: bool
    fastest_mode: FastestMode | None
    modes: NotRequired[list[ListedMode]]
    reasons: dict[str, str]


class LimitCycle(TypedDict):
    """This is the period of a uniform oscillation, and each state's least and greatest density."""

    period: float
    ranges: dict[str, list[float]]


class SystemSummary(TypedDict):
    """These are the keys that `summary` returns for a `System`."""

    states: list[str]
    species: list[list[str]]
    rho0: float
    species_densities: list[float]
    homogeneous_states: list[ListedState]
    limit_cycle: LimitCycle | None
    phi_gas: float | None
    bifurcations: list[Bifurcation] | None
    searched_densities: list[float] | None
    verdict: list[str]
    notes: list[str]
    reasons: dict[str, str]
    warnings: list[str]


def system_summary(model: SystemModel, rho0: ArrayLike, k: ArrayLike | None) -> SystemSummary:
    """Return what `summary` gives for a system."""
    equal, names = equal_densities(model, rho0), model.system.states
    wavevector = None if k is None else checked_wavevectors(k, single=True)
    total, reasons = float(np.asarray(rho0, float).sum()), dict[str, str]()
    warnings = model_warnings(model, total, total, with_field=False)
    try:
        dynamics = UniformDynamics(model, equal)
    except DoesNotExist as reason:
        raise InputError(f"There is no theory for the density {total:g}: {reason}.") from None
    states = steady_states(model, rho0)
    listed = [_listed_state(model, state, wavevector) for state in states]

    def cycle() -> LimitCycle:
        if not states:
            raise DoesNotExist("no homogeneous state was found to start from")
        if not all(state.is_unstable for state in states):
            raise DoesNotExist("none was sought, since not all homogeneous states are unstable")
        period, densities = limit_cycle(dynamics, states[0])
        ranges = np.transpose([densities.min(axis=0), densities.max(axis=0)]).tolist()
        return LimitCycle(period=period, ranges=dict(zip(names, ranges)))

    orbit = _or_reason(reasons, "limit_cycle", cycle)
    branch = _or_reason(
        reasons, "phi_gas bifurcations searched_densities", lambda: gas_branch(model, equal)
    )
    onset = branch and _or_reason(reasons, "phi_gas", branch.spinodal)
    return SystemSummary(
        states=list(names),
        species=[list(one) for one in model.system.species],
        rho0=total,
        species_densities=(equal @ States.of(model).membership).tolist(),
        homogeneous_states=listed,
        limit_cycle=orbit,
        phi_gas=onset,
        bifurcations=branch and branch.bifurcations,
        searched_densities=branch and list(branch.searched),
        verdict=_verdict(listed, orbit, reasons) + (_branch_sentences(branch) if branch else []),
        notes=_notes(dynamics, states),
        reasons=reasons,
        warnings=list(warnings.values()),
    )


def _or_reason(reasons: dict[str, str], keys: str, compute: Callable[[], Any]) -> Any:
    """Return a quantity, or else None with its reason entered under each of the `keys`."""
    try:
        return compute()
    except DoesNotExist as reason:
        reasons |= dict.fromkeys(keys.split(), str(reason))
        return None


def _listed_state(model: SystemModel, state: SteadyState, k: Floats | None) -> ListedState:
    densities, rate, states = state.densities, state.rate, States.of(model)
    shown = np.where(densities > 1e-14 * densities.sum(), densities, 0.0)
    masses = shown @ states.membership
    headings = states.membership.T @ (shown[:, None] * states.directions)
    reasons = dict[str, str]()
    if rate is None:
        reasons = dict.fromkeys(["uniform_rate", "uniform_frequency"], "the flips change nothing")
    mode = _or_reason(reasons, "fastest_mode", lambda: fastest_wave(model, densities, "state"))
    listed = ListedState(
        densities=dict(zip(states.names, shown.tolist())),
        polarisation=((headings.sum(axis=0) / masses.sum()).round(10) + 0.0).tolist(),
        species_polarisations=((headings / masses.clip(1e-300)[:, None]).round(10) + 0.0).tolist(),
        isolated=state.isolated,
        uniformly_stable=state.is_stable,
        uniform_rate=None if rate is None else rate.real,
        uniform_frequency=None if rate is None else rate.imag,
        stable=state.is_stable and not mode and not some_wave_grows(model, densities),
        fastest_mode=mode and FastestMode(**dataclasses.asdict(mode)),  # type: ignore[typeddict-item]
        reasons=reasons,
    )
    if k is not None:
        listed["modes"] = listed_modes(model, densities, k)
    return listed


def stability_word(state: ListedState) -> str:
    """Return the stability of a listed state in a few words."""
    if state["stable"]:
        return "stable"
    if (state["uniform_rate"] or 0) > 0:
        return "unstable, oscillating" if state["uniform_frequency"] else "unstable"
    return "unstable to waves" if state["uniformly_stable"] or state["fastest_mode"] else "neutral"


def _verdict(states: list[ListedState], cycle: LimitCycle | None, reasons: Any) -> list[str]:
    if not states:
        return ["No homogeneous state without negative densities was found."]
    words = [stability_word(state) for state in states]
    counts = ", ".join(
        f"{words.count(word)} {word.replace(',', ' and')}" for word in sorted({*words})
    )
    sentences = [
        f"The search found {len(states)} homogeneous states: {counts}."
        if len(states) > 1
        else f"The search found one homogeneous state, which is {counts.removeprefix('1 ')}."
    ]
    if "unstable, oscillating" in words:
        number = words.index("unstable, oscillating")
        sentences.append(
            f"State {number + 1} has an oscillatory instability: uniform perturbations grow at the "
            f"rate {states[number]['uniform_rate']:.7g}, with the angular frequency "
            f"{states[number]['uniform_frequency']:.7g}."
        )
    if "unstable to waves" in words:
        number = words.index("unstable to waves")
        if mode := states[number]["fastest_mode"]:
            motion = f"has the angular frequency {abs(mode['frequency']):.4g}"
            sentences.append(
                f"On state {number + 1} the fastest wave has the wavelength "
                f"{2 * np.pi / mode['wavenumber']:.4g}, grows at the rate "
                f"{mode['growth_rate']:.4g}, and {motion if mode['frequency'] else 'stands still'}."
            )
        else:
            sentences.append(f"On state {number + 1} {states[number]['reasons']['fastest_mode']}.")
    if cycle:
        sentences.append(f"Uniform densities reach a limit cycle of period {cycle['period']:.7g}.")
    elif all((state["uniform_rate"] or 0) > 0 for state in states):
        sentences.append(f"No limit cycle was found: {reasons['limit_cycle']}.")
    return sentences


def _branch_sentences(branch: GasBranch) -> list[str]:
    low, high = branch.searched
    if not branch.bifurcations:
        verb = "grow" if branch.starts_unstable else "do not grow"
        return [
            f"Uniform perturbations of the gas {verb} at total densities {low:g} to {high:.4g}."
        ]
    sentences = []
    for point in branch.bifurcations:
        change = {
            "real": f"becomes uniformly {point['becomes']}, without oscillation",
            "hopf": f"becomes uniformly {point['becomes']} at a Hopf point, with the angular "
            f"frequency {point['frequency']:.7g}",
            "fold": "ends, in a fold or at a jump of the rates",
        }[point["kind"]]
        sentences.append(f"At the total density {point['density']:.7g} the gas {change}.")
    return sentences


def _notes(dynamics: UniformDynamics, states: list[SteadyState]) -> list[str]:
    notes = ["The search starts Newton's method from many points, and may miss a state."]
    if not dynamics.basis.size:
        return ["The flips change no density, so every other homogeneous state is steady too."]
    if count := dynamics.other_conserved_sums:
        notes.append(
            f"Besides the species' masses, the flips conserve {count} more weighted "
            f"sum{'s' * (count > 1)} of the densities. The results hold for the values that equal "
            "densities give, and other values have other states."
        )
    if not all(state.isolated for state in states):
        notes.append("Some states form a continuous family, of which only a few are listed.")
    return notes


def summary_tables(summary: Mapping[str, Any]) -> Iterator[tuple[str, list[dict[str, Any]]]]:
    """Yield the title and the rows of each table in the printed form of a `SystemSummary`."""
    numbered = list(enumerate(summary["homogeneous_states"], 1))
    shown = [
        (number, state)
        for number, state in numbered
        if number == 1 or len(numbered) <= 20 or not (state["uniform_rate"] or 0) > 0
    ]
    hidden = f" ({len(numbered) - len(shown)} more are unstable, and --json lists them)"
    states, waves, modes = [], [], []
    for number, state in shown:
        densities = {f"rho({name})": density for name, density in state["densities"].items()}
        states.append(
            {"state": number, "stability": stability_word(state)}
            | densities
            | dict(zip(("polarisation_x", "polarisation_y"), state["polarisation"]))
            | {name: state[name] for name in ("uniform_rate", "uniform_frequency")}
        )
        if state["fastest_mode"]:
            waves.append({"state": number} | state["fastest_mode"])
        for index, mode in enumerate(state.get("modes", []), 1):
            amplitudes = {
                f"amplitude({name})": f"{np.round(complex(*entry), 3) + 0:.3g}".replace("j", "i")
                for name, entry in zip(summary["states"], mode["vector"])
            }
            rates = {name: round(mode[name], 12) + 0.0 for name in ("growth_rate", "frequency")}
            modes.append({"state": number, "mode": index} | rates | amplitudes)
    yield f"Homogeneous states{hidden * (len(shown) < len(numbered))}:", states
    yield "The fastest-growing wave on each unstable state:", waves
    yield "The modes at the wavevector k:", modes


def describe_system(model: SystemModel, rho0: float, means: Floats | None) -> str:
    """Return one sentence on the state that Newton's method reaches from equal densities.

    A run prints this as it starts, so there is no search for other states.
    """
    members, opening = States.of(model).membership, f"At the density {rho0:.4g}"
    means = equal_densities(model, rho0) if means is None else np.maximum(means, 0)
    equal = members @ (means @ members / members.sum(axis=0))
    try:
        dynamics = UniformDynamics(model, means)
    except (DoesNotExist, InputError):
        return f"{opening} the stability of the homogeneous states is not known."
    if not dynamics.basis.size:
        return "The flips change no density, so the states move freely."
    found = equal[None]
    # At a bifurcation, Newton's method would divide rounding by rounding and leave a steady state.
    if not np.abs(dynamics.flip_term(found)).max() < 1e-12 * dynamics.typical_rate * equal.sum():
        found = dynamics.solve(found, iterations=25)
    if np.isnan(found).any():
        return f"{opening} no homogeneous state was found near equal densities."
    (state,) = dynamics.classified(found)
    assert state.rate is not None
    if state.is_unstable:
        oscillation = f", and oscillates with the angular frequency {state.rate.imag:.4g}"
        stability = "unstable" + oscillation * bool(state.rate.imag)
    elif not state.is_stable:
        stability = "neutral to uniform perturbations"
    elif model.q > 16:  # The scan of the waves would take too long.
        stability = "stable to uniform perturbations"
    else:
        stability = "unstable to waves" if some_wave_grows(model, state.densities) else "stable"
    is_gas = np.allclose(state.densities, equal)
    name = "the gas" if is_gas else "a homogeneous state with unequal densities"
    return f"{opening} {name} is {stability}."
