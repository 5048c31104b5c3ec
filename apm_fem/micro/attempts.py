"""The loop of the fast algorithm.

An attempt is a chain of dependent loads. So a batch is first worked out ahead, link by link, which
lets the loads overlap and the arithmetic use vectors. It is then carried out in order. Hops, flips
and idle attempts take one path, which leaves no branch to mispredict. The rare attempt that this
path cannot serve, as when its token or site has changed meanwhile, is made afresh by itself.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import uint32, uint64

from apm_fem.arrays import Floats, Indices
from apm_fem.micro.board import WALL
from apm_fem.micro.event_table import ADMISSION, BORDER, DX, DY, STATE, TARGET, link
from apm_fem.micro.intrinsics import LONGEST_BATCH, batch_of, fetch, prefetch, rarely
from apm_fem.micro.jit import inlined, inner_kernel, kernel
from apm_fem.micro.random import advanced, fraction, loaded, narrow_split, split, store

# Why the attempts have ended: before one that needs a link, or after one that exceeds the bound.
ALL_MADE, NO_LINK, BEYOND_BOUND = range(3)

_MUCH_BORDER = 1000  # With fewer cells, many hops cross it.
_CACHED_TOKENS = 200_000  # With more, the lattice outgrows the second cache.


class Vetoes(NamedTuple):
    """Without any there is None in its place, for which numba leaves out all that uses it."""

    boosts: Floats  # by cell; empty if the table knows the field
    factors: Floats  # those that the table assumes


class Layout(NamedTuple):
    q: int
    width: int
    wrapped: Indices


class _Batch(NamedTuple):
    """For each attempt, as far as it can be known ahead."""

    picks: Any
    cells: Any
    seen: Any  # the cell's entry
    removals: Any  # the place of the link that takes the particle out
    targets: Any
    destinations: Any
    lots: Any  # the random bits for its vetoes


@kernel
def advance(
    attempts: int,
    tokens: Any,
    entries: Any,
    layout: Any,
    generator: Any,
    table: Any,
    vetoes: Any,
    cells: Any,
    counts: Any,
) -> tuple[int, int]:
    """Return the number of attempts made, and why no more. NO_LINK means that the table is full."""
    words, q, left = table[0], uint64(layout.q), attempts
    columns = words.view(np.uint64)
    while True:
        left, end, place, number = _attempt_all(
            left, tokens, entries, layout, generator, words, columns, vetoes
        )
        if end != NO_LINK or not link(place, number, layout.q, table):
            break
    for site in range(uint64(len(cells))):
        first = uint64(_place(entries[cells[site]])) + q + q
        for s in range(q):
            counts[site, s] = fetch(words, first + s)
    return attempts - left, end


@inlined
def _bits(word: Any, first: int, count: int) -> Any:
    """numba widens each result to 64 bits, which would halve the vectors."""
    return uint32(uint32(word >> uint32(first)) & uint32((1 << count) - 1))


@inlined
def _place(entry: Any) -> Any:
    return _bits(entry, 7, 25)


@inlined
def _size(entry: Any) -> Any:
    return _bits(entry, 0, 7)


@inlined
def _column(entry: Any, bits: Any, q: int) -> tuple[Any, Any]:
    """Which column `bits` pick, and the next 32 bits."""
    column, rest = narrow_split(bits, _size(entry))
    return uint32(uint32(uint32(_place(entry) + uint32(3 * q)) >> uint32(1)) + column), rest


@inlined
def _event(column: Any, bits: Any) -> Any:
    events = uint32(column >> uint64(32))
    return _bits(events, 16, 16) if bits >= uint32(column) else events


@inlined
def _target_in_field(event: Any, cell: Any, lot: Any, vetoes: Any) -> Any:
    """The particle's own state, if the site's field refuses the flip."""
    state, target = _bits(event, STATE, 4), _bits(event, TARGET, 4)
    chance = fraction(lot) * vetoes.factors[state, target]
    refused = chance * vetoes.boosts[cell, state] >= vetoes.boosts[cell, target]
    return uint32(target ^ (state ^ target) * uint32(refused))


@inlined
def _destination(event: Any, cell: Any, width: int) -> Any:
    rows = uint32(_bits(event, DY, 4) * uint32(width))
    return uint32(cell + rows + _bits(event, DX, 4) - uint32(width + 1))


@inlined
def _admitted(destination: Any, cell: Any, lot: Any, entries: Any, words: Any) -> Any:
    """A hop that is refused ends where it began."""
    chance = words[uint64(_place(entries[destination])) - uint64(ADMISSION)]
    return uint32(destination ^ (destination ^ cell) * uint32(lot >> uint64(33) >= chance))


@inner_kernel
def _attempt_all(
    left: Any,
    tokens: Any,
    entries: Any,
    layout: Any,
    generator: Any,
    words: Any,
    columns: Any,
    vetoes: Any,
) -> tuple[Any, int, Any, Any]:
    """Return how many are left and why, and for a missing link its record and number."""
    # The longer a batch, the more of its attempts meet on a site.
    longest = LONGEST_BATCH if len(entries) > 2000 else 32 if len(entries) > 200 else 16
    rests, lots, drawn = batch_of(uint64), batch_of(uint64), batch_of(uint64)
    picks, cells, seen = batch_of(uint32), batch_of(uint32), batch_of(uint32)
    places, fractions, events = batch_of(uint32), batch_of(uint32), batch_of(uint32)
    removals, targets, destinations = batch_of(uint32), batch_of(uint32), batch_of(uint32)
    batch = _Batch(picks, cells, seen, removals, targets, destinations, lots)
    while left:
        count, random = uint64(min(left, longest)), loaded(generator)
        for n in range(count):
            bits, random = advanced(random)
            picks[n], rests[n] = split(bits, uint64(len(tokens)))
            prefetch(tokens, picks[n])
            if vetoes is not None:
                lots[n], random = advanced(random)
        for n in range(count):
            cells[n] = fetch(tokens, picks[n])
        for n in range(count):
            seen[n] = fetch(entries, cells[n])
        for n in range(count):
            places[n], fractions[n] = _column(seen[n], rests[n], layout.q)
        for n in range(count):
            drawn[n] = fetch(columns, places[n])
        for n in range(count):
            events[n] = event = _event(drawn[n], fractions[n])
            removals[n] = _place(seen[n]) + uint32(layout.q) + _bits(event, STATE, 4)
            targets[n] = _bits(event, TARGET, 4)
            destinations[n] = _destination(event, cells[n], layout.width)
        if len(entries) < _MUCH_BORDER:
            for n in range(count):
                destinations[n] = fetch(layout.wrapped, destinations[n])
        if len(tokens) > _CACHED_TOKENS:
            for n in range(count):
                prefetch(entries, destinations[n])
        if vetoes is not None and len(vetoes.boosts):
            for n in range(count):
                targets[n] = _target_in_field(events[n], cells[n], lots[n], vetoes)

        made = uint64(0)
        while made < count:
            made = uint64(_carry_out(batch, made, count, tokens, entries, words, vetoes))
            if made == count:
                break
            token, rest, lot = picks[made], rests[made], lots[made]
            end, place, number = _attempt_one(
                token, rest, lot, tokens, entries, layout, words, columns, vetoes
            )
            made += uint64(end != NO_LINK)
            if end != ALL_MADE:
                random = loaded(generator)
                for _ in range(made if vetoes is None else made + made):
                    random = advanced(random)[1]
                store(generator, random)
                return left - np.int64(made), end, place, number
        store(generator, random)
        left -= np.int64(count)
    return 0, ALL_MADE, 0, 0


@inlined
def _carry_out(
    batch: Any, first: Any, count: Any, tokens: Any, entries: Any, words: Any, vetoes: Any
) -> Any:
    """Return the number of the first attempt that this cannot serve, or `count`."""
    for n in range(first, count):
        token, cell, entry = batch.picks[n], batch.cells[n], batch.seen[n]
        if rarely(tokens[token] != cell) or rarely(entries[cell] != entry):
            return n
        destination, emptied = batch.destinations[n], words[batch.removals[n]]
        if rarely(_size(emptied) == 0):
            return n
        if vetoes is not None:
            destination = _admitted(destination, cell, batch.lots[n], entries, words)
        found = fetch(entries, destination)
        found = emptied if destination == cell else found
        filled = words[uint32(_place(found) + batch.targets[n])]
        if rarely(_size(filled) == 0):
            return n
        entries[cell], entries[destination], tokens[token] = emptied, filled, destination
    return count


@inlined
def _attempt_one(
    token: Any,
    bits: Any,
    lot: Any,
    tokens: Any,
    entries: Any,
    layout: Any,
    words: Any,
    columns: Any,
    vetoes: Any,
) -> tuple[int, Any, Any]:
    """It changes nothing if a link is missing, and returns that link's record and number."""
    cell = tokens[token]
    column, rest = _column(entries[cell], bits, layout.q)
    event = _event(columns[column], rest)
    destination, target = _destination(event, cell, layout.width), _bits(event, TARGET, 4)
    if entries[destination] == BORDER:
        destination = cell if layout.wrapped[destination] == WALL else layout.wrapped[destination]
    if vetoes is not None:
        destination = _admitted(destination, cell, lot, entries, words)
        if len(vetoes.boosts):
            target = _target_in_field(event, cell, lot, vetoes)
    place, removal = _place(entries[cell]), uint32(layout.q) + _bits(event, STATE, 4)
    emptied = words[place + removal]
    if not emptied:
        return NO_LINK, np.int64(place), np.int64(removal)
    place = _place(emptied if destination == cell else entries[destination])
    filled = words[place + target]
    if not filled:
        return NO_LINK, np.int64(place), np.int64(target)
    entries[cell], entries[destination], tokens[token] = emptied, filled, destination
    return (ALL_MADE if _size(entries[cell]) and _size(filled) else BEYOND_BOUND), 0, 0
