"""A `System` states an on-site model: its states, how each of them hops, and how they flip.

The user's functions are traced once, when the system is made. From then on it is plain data, which
can be stored and sent to other processes.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from apm_fem.arrays import Floats, Indices
from apm_fem.errors import InputError, require
from apm_fem.model.checked_code import checked_formula, undecorated
from apm_fem.model.formula import Formula
from apm_fem.model.parameters import state_directions
from apm_fem.model.users_code import return_line

MAX_STATES = 128
_NEIGHBOUR_COUNTS = (4, 6)
_CONSERVED = 1e-10  # A sum of rates of change counts as zero below this fraction of its terms.


class System:
    """A `System` is a model of particles that hop on a lattice and change their state on a site.

    Pass it as `model` to `run`, `mc`, `compare` and the other commands, or to `apm_fem.theory`.

    Parameters
    ----------
    hops : dict
        For each state's name, the rates at which a particle hops to the neighbouring sites,
        anticlockwise from +x. Four rates choose the square lattice, and six the triangular one.
        The order of the states is that of rho_1, rho_2, ... in all results.
    flips : dict, optional
        For each pair (source, target) of names, the rate at which one particle changes from the
        source to the target. It is a number, or a function of a dict with the counts of all states
        on the particle's site, the particle itself included.
    reaction : callable, optional
        In place of `flips`, a function that takes a dict of the densities and returns a dict of
        their rates of change. Such a system has equations, but no lattice.

    Attributes
    ----------
    states : tuple of str
        The names of the states.
    species : tuple of tuple of str
        The sets of states that flips connect. The mass of each is conserved.

    Raises
    ------
    InputError
        If a name is unknown, a rate is negative, a function cannot be compiled, or a reaction
        does not conserve mass.

    Examples
    --------
    >>> system = apm_fem.System(
    ...     hops={"moving": (2, 1, 0, 1), "resting": (0, 0, 0, 0)},
    ...     flips={("moving", "resting"): lambda n: n["resting"], ("resting", "moving"): 0.5},
    ... )
    >>> system.species, system.velocities.tolist()
    ((('moving', 'resting'),), [[2.0, 0.0], [0.0, 0.0]])
    """

    def __init__(
        self,
        hops: Mapping[str, Sequence[float]],
        flips: Mapping[tuple[str, str], Any] | None = None,
        *,
        reaction: Callable[..., Any] | None = None,
    ) -> None:
        self.states, self._hops = _checked_hops(hops)
        require(
            flips is None or reaction is None,
            "A System takes either flips or a reaction, and this one has both.",
        )
        self._rates = _traced_flips(self.states, {} if flips is None else flips)
        self._reaction = None if reaction is None else _traced_reaction(self.states, reaction)
        self._check({**(flips or {}), "reaction": reaction})

    def _check(self, sources: Mapping[Any, Any]) -> None:
        """Check the formulas and find the species. Messages show the lines of the `sources`."""
        for (source, target), formula in self._rates.items():
            pair = self.states[source], self.states[target]
            _check_rate(self.states, pair, formula, sources.get(pair))
        if self._reaction:
            labels = _conserved_sets(self.states, self._reaction, sources.get("reaction"))
        else:
            labels = _connected_sets(len(self.states), list(self._rates))
        self.species = tuple(
            tuple(name for name, own in zip(self.states, labels) if own == label)
            for label in dict.fromkeys(labels)
        )

    @property
    def velocities(self) -> Floats:
        """Return each state's velocity, the sum of its hop rates times their steps, as (states, 2)."""
        return _without_rounding(self._hops @ self._steps, self._hops)

    @property
    def diffusion_tensors(self) -> Floats:
        """Return each state's diffusion tensor, of shape (states, 2, 2)."""
        tensors = np.einsum("sk,ki,kj->sij", self._hops, self._steps, self._steps) / 2
        return _without_rounding(tensors, self._hops[:, None])

    @property
    def _steps(self) -> Floats:
        return state_directions(self._hops.shape[1])

    def __repr__(self) -> str:
        flips = "a reaction" if self._reaction else f"{len(self._rates)} flips"
        return f"<System of the states {', '.join(self.states)}, with {flips}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, System) and system_to_data(self) == system_to_data(other)

    def __hash__(self) -> int:
        return hash((self.states, frozenset(self._rates.items()), self._reaction))


def hop_rates(system: System) -> Floats:
    """Return the hop rates, of shape (states, neighbours)."""
    return system._hops.copy()


def flip_rates(system: System) -> dict[tuple[int, int], Formula]:
    """Return each flip's rate as a formula of the counts, by its source and target from 0."""
    return dict(system._rates)


def reaction_of(system: System) -> tuple[Formula, ...] | None:
    """Return each state's rate of change as a formula of the densities, if they were given so."""
    return system._reaction


def flip_name(states: Sequence[str], source: int, target: int) -> str:
    return f"from {states[source]} to {states[target]}"


def system_to_data(system: System) -> dict[str, Any]:
    """Return the system as data that JSON can store."""
    data: dict[str, Any] = {"states": list(system.states), "hops": system._hops.tolist()}
    if system._reaction:
        return data | {"reaction": [formula.to_data() for formula in system._reaction]}
    return data | {
        "flips": [[*pair, rate.to_data()] for pair, rate in sorted(system._rates.items())]
    }


def system_from_data(data: Any) -> System:
    """Return the system that `system_to_data` stored, after all the checks of a new one."""
    try:
        system = System(dict(zip(data["states"], data["hops"], strict=True)))
        arguments, numbers = _arguments(system.states), range(len(system.states))
        for source, target, steps in data.get("flips", []):
            require(
                source != target and all(type(s) is int and s in numbers for s in (source, target)),
                "a flip is not between two of its states",
            )
            system._rates[source, target] = Formula.from_data(arguments, steps)
        if "flips" not in data:
            by_state = zip(numbers, data["reaction"], strict=True)
            system._reaction = tuple(Formula.from_data(arguments, steps) for _, steps in by_state)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError):
        raise InputError("it is not a table of states, hops, and flips or a reaction") from None
    system._check({})
    return system


def _arguments(states: Sequence[str]) -> tuple[str, ...]:
    # The states' own names may hold any letter, and formulas become source code.
    return tuple(f"n{index}" for index in range(len(states)))


def _without_rounding(values: Floats, hops: Floats) -> Floats:
    return np.where(np.abs(values) > 1e-14 * hops.sum(axis=-1, keepdims=True), values, 0.0)


def _checked_hops(hops: Any) -> tuple[tuple[str, ...], Floats]:
    require(
        isinstance(hops, Mapping) and 2 <= len(hops) <= MAX_STATES,
        f"hops must be a dict of 2 to {MAX_STATES} states, such as "
        '{"right": (1.5, 1, 0.5, 1), "left": (0.5, 1, 1.5, 1)}.',
    )
    rows: list[Floats] = []
    for name, given in hops.items():
        require(
            isinstance(name, str) and name.strip() and name.isprintable(),
            f"The name of a state must be text, but one is {name!r}.",
        )
        try:
            rates = np.array(given, float)
        except (TypeError, ValueError):
            raise InputError(f"The hop rates of {name} are {given!r}, not numbers.") from None
        require(
            rates.ndim == 1 and len(rates) in _NEIGHBOUR_COUNTS,
            f"The state {name} has {rates.size} hop rates. Give one for each neighbour, anticlockwise "
            "from +x: 4 for the square lattice, or 6 for the triangular one.",
        )
        require(
            not rows or len(rates) == len(rows[0]),
            f"The state {name} has {len(rates)} hop rates, and {next(iter(hops))} has "
            f"{len(rows[0]) if rows else 0}. All states hop on the same lattice.",
        )
        # A rate such as 1 + cos(pi) may come out a rounding error below zero.
        require(
            np.isfinite(rates).all() and rates.min() >= -1e-14 * rates.max(),
            f"The state {name} has the hop rates {rates.tolist()}. Each must be finite and 0 or more.",
        )
        rows.append(np.maximum(rates, 0))
    return tuple(map(str, hops)), np.array(rows)


class _ByName(dict[str, Any]):
    """This is the dict of counts or densities that a user's function gets."""

    def __missing__(self, name: Any) -> Any:
        raise InputError(_no_state(name, list(self)))


def _no_state(name: Any, states: Sequence[str]) -> str:
    return f"there is no state {name!r}. The states are {', '.join(states)}"


def _traced_flips(states: tuple[str, ...], flips: Any) -> dict[tuple[int, int], Formula]:
    require(
        isinstance(flips, Mapping),
        "flips must be a dict from (source, target) to a rate. A function of all the densities is "
        "given as reaction=.",
    )
    traced = {}
    for pair, rate in flips.items():
        require(
            isinstance(pair, tuple) and len(pair) == 2,
            f"A key of flips must be a pair (source, target) of states, but one is {pair!r}.",
        )
        subject = f"The flip from {pair[0]} to {pair[1]}"
        for name in pair:
            require(name in states, f"{subject} is not possible: {_no_state(name, states)}.")
        require(pair[0] != pair[1], f"{subject} changes nothing. Leave it out.")
        source, target = map(states.index, pair)

        def of_counts(*counts: Any, rate: Any = undecorated(rate)) -> Any:
            return rate(_ByName(zip(states, counts))) if callable(rate) else rate

        traced[source, target] = checked_formula(
            of_counts,
            _arguments(states),
            _sample_counts(len(states), source, 200),
            f"{subject} cannot be compiled",
            rate,
            states,
        )
    return traced


def _check_rate(states: tuple[str, ...], pair: tuple[str, str], rate: Formula, source: Any) -> None:
    counts = _sample_counts(len(states), states.index(pair[0]), 4000)
    rates = np.broadcast_to(rate(*counts.astype(float)), counts.shape[1])
    for at in np.flatnonzero(~((rates >= 0) & (rates < np.inf))):
        site = ", ".join(f"{name} = {count}" for name, count in zip(states, counts[:, at]))
        raise InputError(
            f"The flip from {pair[0]} to {pair[1]} has the rate {rates[at]:g} on a site with {site}. "
            f"A rate must be finite and 0 or more.{return_line(source)}"
        )


@cache
def _sample_sites(states: int, size: int) -> Indices:
    """Return the counts of all the emptiest sites and of random fuller ones, as (states, sites)."""
    by_total = (
        itertools.combinations_with_replacement(range(states), n) for n in itertools.count()
    )
    emptiest = [
        np.bincount(np.array(site, int), minlength=states)
        for site in itertools.islice(itertools.chain.from_iterable(by_total), size // 2)
    ]
    generator = np.random.default_rng(0)
    fractions = generator.dirichlet(np.full(states, 0.5), size // 2)
    fuller = generator.poisson(np.geomspace(2, 40, size // 2)[:, None] * fractions)
    return np.vstack([emptiest, fuller]).T


def _sample_counts(states: int, source: int, size: int) -> Indices:
    """Return sample sites that hold at least the one particle which flips."""
    return _sample_sites(states, size) + np.eye(states, dtype=int)[:, [source]]


def sample_densities(states: int) -> Floats:
    """Return ordinary densities at which a flip term is checked, of shape (states, samples)."""
    count = 60 + 3 * states
    fractions = np.random.default_rng(0).dirichlet(np.ones(states), count)
    return np.geomspace(0.5, 20, count) * fractions.T


def _traced_reaction(states: tuple[str, ...], reaction: Any) -> tuple[Formula, ...]:
    require(callable(reaction), f"reaction = {reaction!r}, but it must be a function.")

    def change_of(name: str) -> Formula:
        def change(*densities: Any) -> Any:
            changes = reaction(_ByName(zip(states, densities)))
            require(isinstance(changes, Mapping), "it must return a dict by the states' names")
            for key in changes:
                require(key in states, _no_state(key, states))
            return changes.get(name, 0.0)

        samples, subject = sample_densities(len(states)), "The reaction cannot be compiled"
        return checked_formula(change, _arguments(states), samples, subject, reaction, states)

    return tuple(map(change_of, states))


def _connected_sets(count: int, pairs: list[tuple[int, int]]) -> list[int]:
    """Return a label for each state, which is the same for states that the pairs connect."""
    labels = list(range(count))
    for source, target in pairs:
        labels = [labels[source] if label == labels[target] else label for label in labels]
    return labels


def _conserved_sets(states: tuple[str, ...], reaction: Sequence[Formula], source: Any) -> list[int]:
    """Return a label for each state, such that the reaction conserves the mass of each label."""
    densities = sample_densities(len(states))
    changes = np.array([change(*densities) + 0 * densities[0] for change in reaction]).T

    def at(sample: Any) -> str:
        point = ", ".join(f"{name} = {x:.4g}" for name, x in zip(states, densities[:, sample]))
        return f"at the densities {point}"

    for sample, state in np.argwhere(~np.isfinite(changes)):
        raise InputError(
            f"The reaction gives {states[state]} the rate of change {changes[sample, state]:g} "
            f"{at(sample)}. It must be finite.{return_line(source)}"
        )
    sizes = np.abs(changes).sum(axis=1, keepdims=True)
    relative = changes / np.maximum(sizes, 1e-3 * np.median(sizes) + 1e-300)
    for sample in np.flatnonzero(np.abs(relative.sum(axis=1)) > _CONSERVED):
        raise InputError(
            f"The reaction does not conserve mass: {at(sample)}, the rates of change of "
            f"{', '.join(states)} add up to {changes[sample].sum():.4g}. What one state gains, "
            f"others must lose.{return_line(source)}"
        )
    # States of one species have the same weight in every conserved sum of densities.
    _, singular_values, vectors = np.linalg.svd(relative, full_matrices=False)
    weights = vectors[singular_values < _CONSERVED * len(relative)].T
    labels = np.array([np.argmax(np.abs(weights - row).sum(axis=1) < 1e-6) for row in weights])
    leaks = [np.abs(relative[:, labels == own].sum(axis=1)).max() > _CONSERVED for own in labels]
    return np.where(leaks, -1, labels).tolist()
