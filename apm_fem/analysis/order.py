"""This module measures how the particles of each species are ordered, and names the species.

The Potts model's order is its magnetisation. That of a general system is the polarisation of each
species, which follows from the states' headings.
"""

import math
import re

import numpy as np

from apm_fem.arrays import Floats, Indices
from apm_fem.model.parameters import magnetisations
from apm_fem.model.system_model import States

_BY_CHANCE = 2.5  # The polarisation of n random headings seldom exceeds this over sqrt(n).


def species_names(states: States) -> list[str]:
    """Return a name for each species: the word that its states begin with, or else its number.

    The states A+ and A- form the species A. A model's only species is called "all".
    """
    if len(states.species) == 1:
        return ["all"]
    names = [_common_word([states.names[s] for s in one]) for one in states.species]
    if all(names) and len(set(names)) == len(names):
        return names
    return [str(number) for number in range(1, len(names) + 1)]


def _common_word(names: list[str]) -> str:
    start = names[0]
    while not all(name.startswith(start) for name in names):
        start = start[:-1]
    if len(names) == 1:
        return start
    if start[-1:].isalpha() and any(name[len(start) :][:1].islower() for name in names):
        start = re.sub(r"[^\W\d_]+$", "", start)  # "run" and "rest" have no word in common.
    return re.sub(r"[\W_]+$", "", start)


def polarisation_of(densities: Floats, directions: Floats) -> Floats:
    """Return the mean heading, of shape (..., 2), of densities (..., states). It is 0 if they are."""
    total = densities.sum(axis=-1, keepdims=True)
    return densities @ directions / np.where(total > 0, total, np.inf)


def species_polarisations(states: States, densities: Floats) -> Floats:
    """Return each species' mean heading, of shape (..., species, 2), for densities (..., q)."""
    return polarisation_of(densities[..., None, :] * states.membership.T, states.directions)


def steering_states(states: States) -> list[Indices]:
    """Return the moving states of each species whose headings can cancel.

    Only these can order. If all of a species' headings lie to one side, it is polarised whatever
    its particles do.
    """
    if states.is_potts:
        return [np.arange(len(states.names))]
    found = []
    for one in map(np.array, states.species):
        moving = one[states.directions[one].any(axis=1)]
        angles = np.sort(np.arctan2(*states.directions[moving].T))
        if len(moving) and np.diff(angles, append=angles[0] + 2 * np.pi).max() < np.pi + 1e-9:
            found.append(moving)
    return found


def liquid_state(
    states: States, densities: Floats, least: float, particles: float = math.inf
) -> int | None:
    """Return the state, from 1, in which densities of shape (q,) are ordered by more than `least`.

    Of several ordered species, the one with the greatest flow decides. A small species must be
    more ordered than its part of all `particles` would be by chance.
    """
    if states.is_potts:
        order = magnetisations(densities) / densities.sum()
        return int(order.argmax()) + 1 if order.max() > least else None
    state, greatest = None, 0.0
    for moving in steering_states(states):
        own, directions = densities[moving], states.directions[moving]
        if (mass := own.sum()) <= 0:
            continue
        flow = own @ directions
        by_chance = _BY_CHANCE * math.sqrt(abs(densities.sum()) / (mass * particles))
        if (size := math.hypot(*flow)) > max((least + by_chance) * mass, greatest):
            # Of states with the same heading, the most numerous one is chosen.
            best = np.lexsort([own, (directions @ flow / size).round(9)])[-1]
            state, greatest = int(moving[best]) + 1, size
    return state


def order_along(states: States, densities: Floats, state: int) -> Floats:
    """Return the order toward a state (from 1), of shape (...), for densities of shape (..., q).

    That is the Potts model's magnetisation. For a system it is the density of the state's species,
    times that species' polarisation along the state's heading.
    """
    if states.is_potts:
        return magnetisations(densities)[..., state - 1]
    is_own = states.membership @ states.membership[state - 1]
    return densities @ (is_own * (states.directions @ states.directions[state - 1]))
