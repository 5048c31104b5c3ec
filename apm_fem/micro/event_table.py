"""Everything that can happen on a site, tabulated for each content that has occurred.

A site holds an *entry*: 128 times the place of its content's record, plus its number of events.
A record is, in 32-bit words: the entries after adding each state, those after removing each state
(0 until first needed), the counts, and for each event a column of Walker's alias method. A column
is a threshold and two 16-bit events. In an event a particle leaves its STATE, steps DX - 1 columns
and DY - 1 rows, and joins its TARGET.

Two words precede a record: the site's kind, which stands for its field, and the chance that it lets
a particle in, in units of 2^-31. A content whose rates exceed the rate of attempts has no events.
"""

from typing import Any, NamedTuple

import numpy as np

from apm_fem.arrays import Floats, Indices
from apm_fem.errors import NumericalError
from apm_fem.micro.extras import address_of, admission, rule_rate
from apm_fem.micro.jit import inlined, kernel
from apm_fem.model.rates import Rates

FULL = -1
KIND, ADMISSION = 2, 1  # how far before the record
STATE, TARGET, DX, DY = 0, 4, 8, 12  # the first of each one's four bits
BORDER = 128 * 2  # the entry of a record without links, which lets every particle in
_MOST_WORDS = 1 << 24


class Kinds(NamedTuple):
    """On a site of kind k the field multiplies the rate from s to t by `factors[k, s, t]`.

    Unless `is_exact`, that is only the most, and each site refuses its share of the flips drawn.
    """

    of_site: Indices  # or one for all
    factors: Floats
    is_exact: bool

    @classmethod
    def of(cls, rates: Rates, most: int) -> "Kinds":
        """One for each value of the field, or one in all if there would be more than `most`."""
        boosts = rates.boosts
        of_site, rows = np.full(len(boosts), -1), list[Floats]()
        while len(rows) < most and of_site.min() < 0:
            rows.append(boosts[of_site.argmin()])
            of_site[(boosts == rows[-1]).all(axis=1)] = len(rows) - 1
        if of_site.min() < 0:
            return cls(np.zeros(1, np.int64), rates.greatest_factors[None], False)
        return cls(of_site, np.array([row / row[:, None] for row in rows]), True)


class EventTable:
    """Its contents change no result, so it may be shared, grown or emptied between advances."""

    def __init__(self, rates: Rates, kinds: Kinds, moves: Indices, attempt_rate: float) -> None:
        self.attempt_rate, self.generation, self._kinds = attempt_rate, 0, kinds.of_site
        self._flips = rates.flip, float(rates.alignment), address_of(rates), kinds.factors
        self._hops = rates.hops, moves, float(rates.capacity), rates.repulsion
        self._allocate(1 << 18)

    def parts(self) -> tuple[Any, ...]:
        """As the kernels take it."""
        return self.words, self._slots, self._used, self.attempt_rate, *self._flips, *self._hops

    def entries(self, counts: Indices) -> Any:
        while (found := _entries(counts, self._kinds, self.parts()))[-1] == FULL:
            was_largest = len(self.words) == 2 * _MOST_WORDS
            self.make_room(keep=True)
            if was_largest and _entries(counts, self._kinds, self.parts())[-1] == FULL:
                raise NumericalError(
                    "The sites have more different contents than the fast algorithm's table holds. "
                    "Use a smaller lattice, or --algorithm paper."
                )
        return found

    def make_room(self, keep: bool = False) -> None:
        """Start again, larger up to a limit. Older entries are then void."""
        size = len(self.words)
        self._allocate(min(4 * size, 2 * _MOST_WORDS) if keep else min(4 * size, _MOST_WORDS))
        self.generation += 1

    def _allocate(self, size: int) -> None:
        self.words, self._slots = np.zeros(size, np.uint32), np.zeros(size // 4, np.uint32)
        self.words[(BORDER >> 7) - ADMISSION] = 2**31
        self._used = np.full(1, 16)  # Places stay even, so that a column is one 64-bit word.


@kernel
def link(place: int, number: int, q: int, table: Any) -> bool:
    """Fill in a link of the record at `place`. False if there is no room."""
    words = table[0]
    counts = words[place + 2 * q : place + 3 * q].astype(np.int64)
    counts[number % q] += 1 if number < q else -1
    entry = _entry_of(counts, np.int64(words[place - KIND]), table)
    words[place + number] = max(entry, 0)
    return entry != FULL


@kernel
def _entries(counts: Any, kinds: Any, table: Any) -> Any:
    entries = np.full(len(counts), FULL)
    for site in range(len(counts)):
        kind = kinds[min(site, len(kinds) - 1)]
        entries[site] = _entry_of(counts[site].astype(np.int64), kind, table)
        if entries[site] == FULL:
            break
    return entries


@kernel
def _entry_of(counts: Any, kind: int, table: Any) -> Any:
    """Found by open addressing, or added. FULL if there is no room."""
    words, slots, used = table[:3]
    q, slot = len(counts), kind
    for count in counts:
        slot = (slot * 1_000_003 + count * 7919) & (len(slots) - 1)
    while slots[slot]:
        place = slots[slot] >> 7
        first, equal = place + 2 * q, words[place - KIND] == kind
        for s in range(q):
            equal &= words[first + s] == counts[s]
        if equal:
            return np.int64(slots[slot])
        slot = (slot + 1) & (len(slots) - 1)
    if used[0] + 256 > len(words):
        return FULL
    slots[slot] = _add_record(counts, kind, table)
    return np.int64(slots[slot])


@inlined
def _event(state: int, target: int, dx: int, dy: int) -> int:
    return (state << STATE) + (target << TARGET) + ((dx + 1) << DX) + ((dy + 1) << DY)


@kernel
def _add_record(counts: Any, kind: int, table: Any) -> int:
    words, _, used, attempt_rate, flip, alignment, rule, factors = table[:8]
    hops, moves, capacity, repulsion = table[8:]
    q, total = len(hops), counts.sum()
    events, chances, size, idle, left_over = np.zeros(128, np.int64), np.zeros(128), 0, 0, 1.0
    for s in range(q):
        if counts[s]:
            idle = _event(s, s, 0, 0)
            for option in range(len(moves) + q):
                t = option - len(moves)
                if t < 0:
                    events[size] = _event(s, s, moves[option, 0], moves[option, 1])
                    rate = hops[s, option]
                elif t != s:
                    events[size] = _event(s, t, 0, 0)
                    rate = flip * rule_rate(rule, alignment, counts[s], counts[t], total)
                    rate *= factors[kind, s, t]
                else:
                    continue
                chances[size] = counts[s] / total * rate / attempt_rate
                left_over -= chances[size]
                size += rate > 0
    events[size], chances[size] = idle, max(left_over, 0.0)
    size = size + 1 if left_over >= -1e-12 else 0

    place = used[0] + KIND
    used[0] = place + 3 * q + 2 * size
    words[place - KIND] = kind
    words[place - ADMISSION] = round(admission(capacity, repulsion, total) * 2.0**31)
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
