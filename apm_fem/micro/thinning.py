"""The fast algorithm: one table look-up for each attempt, and few attempts wasted.

The particles of a site are interchangeable, so a particle is only a token that marks a site. An
attempt picks a token, which picks a site by its number of particles, and draws one of that site's
events. The rate of attempts need only cover a site's flip rate *per particle*, which is far below
that of its most frustrated particle. Attempts come at the times of a Poisson process.

What the site's content does not settle is thinned again: a hop by the crowd on its target, and a
flip by a field that has too many values for the table.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import uint64

from apm_fem.arrays import Floats
from apm_fem.domain.lattice import CLOSED, Lattice
from apm_fem.micro.bounds import BoundExceeded
from apm_fem.micro.event_table import ADMISSION, FULL, KIND, EventTable, Kinds, entry_of
from apm_fem.micro.jit import inlined, kernel, prefetch
from apm_fem.micro.random import PoissonClock, advanced, loaded, split, store
from apm_fem.micro.replica import Replica, State
from apm_fem.model.rates import Rates

_BORDER, _BATCH = 0, 128
_WALL = 0  # a corner of the border, and so no site's cell


class Board:
    """The lattice with a border around it and in its obstacles, so that a move is an addition.

    A cell of the border is `wrapped` to the site that it stands for, or to _WALL.
    """

    def __init__(self, lattice: Lattice) -> None:
        # Upright rows of a triangular lattice each begin half a cell earlier.
        width = lattice.columns + 2 + (lattice.triangular and lattice.has_walls)
        cells, steps = (lattice.coordinates + 1) @ [1, width], lattice.moves @ [1, width]
        self.cells = cells.astype(np.uint32)
        self.wrapped = np.full(cells[-1] + width + 2, _WALL, np.uint32)
        for move, step in zip(lattice.moves, steps):
            found = lattice.site(*(lattice.coordinates + move).T)
            self.wrapped[cells + step] = np.where(found == CLOSED, _WALL, cells[found])
        self.steps = np.r_[steps, 0].astype(np.uint64)  # modulo 2^64


class Vetoes(NamedTuple):
    """Without any there is None in its place, for which numba leaves out all that uses it."""

    boosts: Floats  # by cell; empty if the table knows the field
    factors: Floats  # those that the table assumes

    @classmethod
    def of(cls, rates: Rates, kinds: Kinds, board: Board) -> "Vetoes | None":
        boosts = np.ones((0 if kinds.is_exact else len(board.wrapped), rates.q))
        if not kinds.is_exact:
            boosts[board.cells] = rates.boosts
        return cls(boosts, kinds.factors[0]) if rates.is_restricted or len(boosts) else None


class ThinningReplica(Replica):
    def __init__(
        self,
        table: EventTable,
        board: Board,
        vetoes: Vetoes | None,
        level: int,
        state: State,
        key: tuple[int, int],
    ) -> None:
        """Each `level` of the bound has a clock of its own."""
        super().__init__(state, key)
        self._vetoes, self._clock_key = vetoes, (*key, 3, level) if level else (*key, 1)
        self._table, self._board, self._generation = table, board, -1
        tokens = np.repeat(board.cells, self._counts.sum(axis=1))
        self._tokens = np.array(state.get("tokens", tokens), np.uint32)
        self._entries = np.full(len(board.wrapped), _BORDER, np.uint32)
        self._done, *clock = map(int, state.get("attempts", (0, 0, 0)))
        self._clock = PoissonClock(table.attempt_rate * len(tokens), self._clock_key, *clock)

    def advance(self, t: float) -> None:
        block = self._clock.block, self._clock.earlier
        table, board, due = self._table, self._board, self._clock.read(t)
        while True:
            if self._generation != table.generation:
                entries = table.entries(self._counts)
                if not (entries & 127).all():
                    raise BoundExceeded(0.0)
                self._entries[board.cells], self._generation = entries, table.generation
            done, is_exceeded = _advance(
                *(due - self._done, self._tokens, self._entries, board.steps, board.wrapped),
                *(self._generator, table.parts(), self._vetoes, board.cells, self._counts),
            )
            self._done += done
            if is_exceeded:
                rate = table.attempt_rate * len(self._tokens)
                raise BoundExceeded(PoissonClock(rate, self._clock_key, *block).time_of(self._done))
            if self._done == due:
                return
            table.make_room()

    def state(self) -> State:
        attempts = [self._done, self._clock.block, self._clock.earlier]
        return super().state() | {"tokens": self._tokens, "attempts": attempts}


@kernel
def _advance(
    attempts: int,
    tokens: Any,
    entries: Any,
    steps: Any,
    wrapped: Any,
    generator: Any,
    table: Any,
    vetoes: Any,
    cells: Any,
    counts: Any,
) -> tuple[int, bool]:
    """Return the number of attempts made, and whether the last met a content beyond the bound.

    It stops after such an attempt, and before one for which the table has no room.
    """
    words, q, left = table[0], counts.shape[1], attempts
    # Links to contents beyond the bound serve one attempt, so that every replica stops at them.
    passing, passed = np.zeros(2, np.int64), 0
    while True:
        left, record, link = _attempt(
            left, uint64(q), tokens, entries, steps, wrapped, generator, words, vetoes
        )
        if left == 0:
            break
        changed = words[record + 2 * q : record + 3 * q].astype(np.int64)
        changed[link % q] += 1 if link < q else -1
        entry = entry_of(changed, np.int64(words[record - KIND]), table)
        if entry == FULL:
            break
        words[record + link] = entry
        if entry & 127 == 0:
            passing[passed] = record + link
            attempts, left, passed = attempts - left + 1, 1, passed + 1
    for n in range(passed):
        words[passing[n]] = 0
    for site in range(len(cells)):
        first = (entries[cells[site]] >> 7) + 2 * q
        for s in range(q):
            counts[site, s] = words[first + s]
    return attempts - left, passed > 0 and left == 0


@inlined
def _draw(entry: Any, bits: Any, q: Any, words: Any) -> Any:
    """An event of the site that holds `entry`."""
    column, bits = split(bits, entry & uint64(127))
    place = (entry >> uint64(7)) + uint64(3) * q + uint64(2) * column
    aliased = uint64(bits >> uint64(32) >= uint64(words[place]))
    return uint64(words[place + uint64(1)]) >> (aliased << uint64(4))


@inlined
def _in_field(event: Any, cell: Any, bits: Any, vetoes: Any) -> Any:
    """`event`, with the particle's own state as its target if the site's field refuses the flip."""
    state, target = event & uint64(7), (event >> uint64(3)) & uint64(7)
    chance = np.int64(bits >> uint64(11)) * 2.0**-53 * vetoes.factors[state, target]
    refused = chance * vetoes.boosts[cell, state] >= vetoes.boosts[cell, target]
    return event ^ ((state ^ target) << uint64(3)) * uint64(refused)


@inlined
def _beyond(border: Any, cell: Any, wrapped: Any) -> Any:
    """Where a hop from `cell` onto the border ends."""
    site = uint64(wrapped[border])
    return cell if site == _WALL else site


@kernel
def _attempt(
    left: Any,
    q: Any,
    tokens: Any,
    entries: Any,
    steps: Any,
    wrapped: Any,
    generator: Any,
    words: Any,
    vetoes: Any,
) -> tuple[Any, Any, Any]:
    """Stop before an attempt that needs a missing link, and return its record and number too.

    An attempt is a chain of dependent loads. So a batch is first worked out ahead, link by link,
    which lets the loads overlap; it is then carried out in order, and the rare attempt whose token
    or site has changed meanwhile is worked out again. Hops, flips and idle attempts take one
    path, which leaves no branch to mispredict.
    """
    seven, batch = uint64(7), min(max(len(entries) // 64, 1), _BATCH)
    picks, spares, cells, seen, events, targets, lots = np.empty((7, _BATCH), np.uint64)
    while left:
        count, random = uint64(min(left, batch)), loaded(generator)
        for n in range(count):
            bits, random = advanced(random)
            picks[n], spares[n] = split(bits, uint64(len(tokens)))
            prefetch(tokens, picks[n])
            if vetoes is not None:
                lots[n], random = advanced(random)
        for n in range(count):
            cells[n] = tokens[picks[n]]
            prefetch(entries, cells[n])
        for n in range(count):
            seen[n] = entries[cells[n]]
        for n in range(count):
            events[n] = _draw(seen[n], spares[n], q, words)
            targets[n] = cells[n] + steps[(events[n] >> uint64(6)) & seven]
            prefetch(entries, targets[n])
        if vetoes is not None and len(vetoes.boosts):
            for n in range(count):
                events[n] = _in_field(events[n], cells[n], lots[n], vetoes)

        for n in range(count):
            token, cell, entry, event, destination = (
                picks[n],
                cells[n],
                seen[n],
                events[n],
                targets[n],
            )
            if (tokens[token] ^ cell) | (entries[cell] ^ entry):
                cell = uint64(tokens[token])
                entry = uint64(entries[cell])
                event = _draw(entry, spares[n], q, words)
                destination = cell + steps[(event >> uint64(6)) & seven]
                if vetoes is not None and len(vetoes.boosts):
                    event = _in_field(event, cell, lots[n], vetoes)
            if vetoes is not None:  # A hop that is refused ends where it began.
                if entries[destination] == _BORDER:
                    destination = _beyond(destination, cell, wrapped)
                chance = words[(uint64(entries[destination]) >> seven) - uint64(ADMISSION)]
                destination ^= (destination ^ cell) * uint64(lots[n] >> uint64(33) >= chance)
            record, link = entry >> seven, q + (event & seven)
            emptied = filled = uint64(words[record + link])
            if emptied:
                found = uint64(entries[destination])
                if found == _BORDER:
                    destination = _beyond(destination, cell, wrapped)
                    found = uint64(entries[destination])
                found ^= (entry ^ emptied) * uint64(destination == cell)
                record, link = found >> seven, (event >> uint64(3)) & seven
                filled = uint64(words[record + link])
            if filled == 0:
                random = loaded(generator)
                for _ in range(n if vetoes is None else n + n):
                    random = advanced(random)[1]
                store(generator, random)
                return left - np.int64(n), np.int64(record), np.int64(link)
            entries[cell] = emptied
            entries[destination] = filled
            tokens[token] = destination
        store(generator, random)
        left -= np.int64(count)
    return 0, 0, 0
