"""The few sites whose flips the tokens do not cover, in a list with a tree of their rates' sums.

The list has no gaps, so only as much of the tree is used as it needs. Sums are made anew, never
corrected, so that a huge rate leaves no rounding behind.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import uint64

from apm_fem.arrays import Floats, Indices
from apm_fem.micro.jit import inlined

_COUNT, _ROOT = 0, 1


class FastSites(NamedTuple):
    """Slot n has the site `members[n]`, and its rate in the tree's leaf n. `tree[0]` is the sum."""

    members: Indices
    tree: Floats
    extent: Indices  # how many there are, and the lowest node above them all

    @classmethod
    def none_of(cls, sites: int) -> "FastSites":
        leaves = 1 << (sites - 1).bit_length()
        return cls(np.zeros(sites, np.uint32), np.zeros(2 * leaves), np.array([0, leaves]))

    def listed(self) -> Indices:
        return self.members[: self.extent[_COUNT]]


@inlined
def _leaf(fast: Any, slot: Any) -> Any:
    return uint64(len(fast.tree) >> 1) + uint64(slot)


@inlined
def rate_in(fast: Any, slot: Any) -> float:
    return float(fast.tree[_leaf(fast, slot)])


@inlined
def set_rate(fast: Any, slot: Any, rate: float) -> None:
    tree, node, root = fast.tree, _leaf(fast, slot), uint64(fast.extent[_ROOT])
    while node > root:
        tree[node] = rate
        rate += tree[node ^ uint64(1)]
        node >>= uint64(1)
    tree[node] = tree[0] = rate


@inlined
def _fit_root(fast: Any, count: int) -> None:
    root, leaves = fast.extent[_ROOT], len(fast.tree) >> 1
    root >>= count * root > leaves
    root <<= (4 * count * root <= leaves) & (root < leaves)
    fast.extent[_COUNT], fast.extent[_ROOT] = count, root


@inlined
def append(fast: Any, site: Any) -> Any:
    """Return its slot, whose rate is to be set next."""
    slot = np.int64(fast.extent[_COUNT])
    fast.members[uint64(slot)] = site
    _fit_root(fast, slot + 1)
    return slot


@inlined
def remove(fast: Any, slot: Any) -> Any:
    """The last site takes over the slot, and is returned."""
    last = fast.extent[_COUNT] - 1
    moved = fast.members[uint64(slot)] = fast.members[uint64(last)]
    set_rate(fast, slot, rate_in(fast, last))
    set_rate(fast, last, 0.0)
    _fit_root(fast, last)
    return moved


@inlined
def site_at(fast: Any, chance: float) -> Any:
    """The one at which the running sum of the rates passes `chance`."""
    tree, node, first = fast.tree, uint64(fast.extent[_ROOT]), _leaf(fast, 0)
    while node < first:
        node += node
        # As integers, positive numbers keep their order, and negative ones come last.
        pattern = np.float64(chance).view(np.uint64)
        beyond = np.float64(chance - tree[node]).view(np.uint64)
        chance = np.uint64(min(pattern, beyond)).view(np.float64)
        node += uint64(1) - (beyond >> uint64(63))
    return fast.members[min(node - first, uint64(fast.extent[_COUNT] - 1))]
