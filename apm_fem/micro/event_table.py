"""Everything that can happen on a site, tabulated for each content that has occurred.

A site holds an *entry*: 128 times the place of its content's record, plus its number of events.
A record is, in 32-bit words: the entries after adding each state, those after removing each state
(0 until first needed), the counts, and for each event a column of Walker's alias method. A column
is a threshold and two 16-bit events. An event is `state + 8 target + 64 move`: a particle leaves
`state`, takes the move and joins `target`. The last move is to stay.
"""

import math
from typing import Any

import numpy as np

from apm_fem.arrays import Indices
from apm_fem.micro.jit import kernel
from apm_fem.model.rates import Rates

FULL = -1
_ENUMERATED = 32
_MOST_WORDS = 1 << 24


def flip_bound(rates: Rates) -> float:
    """The greatest flip rate per particle that a site can have. `_add_record` checks it."""
    greatest = _greatest_flip_rates(rates.q, rates.alignment, _ENUMERATED)
    return rates.flip * max(greatest.max(), 1.1 * greatest[-1]) * (1 + 1e-12)


class EventTable:
    """Its contents change no result, so it may be shared, grown or emptied between advances."""

    def __init__(self, rates: Rates) -> None:
        self.attempt_rate = rates.total_hop + flip_bound(rates)
        self._rates, self.generation = rates, 0
        self._allocate(1 << 18)

    def parts(self) -> tuple[Any, ...]:
        """As the kernels take it."""
        rates = self._rates
        numbers = rates.hops, rates.flip, rates.alignment, self.attempt_rate
        return self.words, self._slots, self._used, *numbers

    def entries(self, counts: Indices) -> Any:
        while (found := _entries(counts, self.parts()))[-1] == FULL:
            self.make_room(keep=True)
        return found

    def make_room(self, keep: bool = False) -> None:
        """Start again, larger up to a limit. Older entries are then void."""
        size = len(self.words)
        self._allocate(min(4 * size, 2 * _MOST_WORDS) if keep else min(4 * size, _MOST_WORDS))
        self.generation += 1

    def _allocate(self, size: int) -> None:
        self.words, self._slots = np.zeros(size, np.uint32), np.zeros(size // 4, np.uint32)
        self._used = np.ones(1, np.int64)


@kernel
def _greatest_flip_rates(q: int, alignment: float, most: int) -> Any:
    """For each number of particles, over all ways to share them among the states."""
    greatest, counts = np.zeros(most + 1), np.zeros(q, np.int64)
    while True:
        # The next counts that do not increase from state to state.
        s = q - 1
        while s >= 0 and (counts.sum() == most or (s and counts[s] == counts[s - 1])):
            counts[s] = 0
            s -= 1
        if s < 0:
            return greatest
        counts[s] += 1
        total, rate = counts.sum(), 0.0
        for s in range(q):
            for t in range(q):
                if counts[s] and t != s:
                    rate += counts[s] * math.exp(-alignment * (counts[s] - counts[t] - 1) / total)
        greatest[total] = max(greatest[total], rate / total)


@kernel
def _entries(counts: Any, table: Any) -> Any:
    entries = np.full(len(counts), FULL)
    for site in range(len(counts)):
        entries[site] = entry_of(counts[site].astype(np.int64), table)
        if entries[site] == FULL:
            break
    return entries


@kernel
def entry_of(counts: Any, table: Any) -> Any:
    """Found by open addressing, or added. FULL if there is no room."""
    words, slots, used = table[:3]
    q, slot = len(counts), 0
    for count in counts:
        slot = (slot * 1_000_003 + count * 7919) & (len(slots) - 1)
    while slots[slot]:
        first, equal = (slots[slot] >> 7) + 2 * q, True
        for s in range(q):
            equal &= words[first + s] == counts[s]
        if equal:
            return np.int64(slots[slot])
        slot = (slot + 1) & (len(slots) - 1)
    if used[0] + 256 > len(words):
        return FULL
    slots[slot] = _add_record(counts, table)
    return np.int64(slots[slot])


@kernel
def _add_record(counts: Any, table: Any) -> int:
    words, _, used, hops, flip, alignment, attempt_rate = table
    (q, moves), total = hops.shape, counts.sum()
    events, chances, size, idle, left_over = np.zeros(128, np.int64), np.zeros(128), 0, 0, 1.0
    for s in range(q):
        if counts[s]:
            idle = s + 8 * s + 64 * moves
            for option in range(moves + q):
                t = option - moves
                if option < moves:
                    events[size], rate = s + 8 * s + 64 * option, hops[s, option]
                else:
                    excess = (counts[s] - counts[t] - 1) / total
                    events[size], rate = (
                        s + 8 * t + 64 * moves,
                        (t != s) * flip * math.exp(-alignment * excess),
                    )
                chances[size] = counts[s] / total * rate / attempt_rate
                left_over -= chances[size]
                size += rate > 0
    if left_over < -1e-12:
        raise RuntimeError("A site's flip rate exceeds its bound.")
    events[size], chances[size] = idle, max(left_over, 0.0)
    size += 1

    place = used[0]
    used[0] += 3 * q + 2 * size
    for s in range(q):
        words[place + 2 * q + s] = counts[s]
    # The poorest column is filled up from the richest, until all are level.
    shares, is_open = chances[:size] * size, np.ones(size, np.bool_)
    for _ in range(size):
        poor = rich = -1
        for column in range(size):
            if is_open[column] and (poor < 0 or shares[column] < shares[poor]):
                poor = column
            if is_open[column] and (rich < 0 or shares[column] >= shares[rich]):
                rich = column
        first = place + 3 * q + 2 * poor
        words[first] = min(max(round(shares[poor] * 2.0**32), 0), 2**32 - 1)
        words[first + 1] = events[poor] + (events[rich] << 16)
        shares[rich] -= 1 - shares[poor]
        is_open[poor] = False
    return 128 * place + size
