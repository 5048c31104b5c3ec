"""The fast algorithm: one table look-up for each attempt, and few attempts wasted.

The particles of a site are interchangeable, so a particle is only a token that marks a site. An
attempt picks a token, which picks a site by its number of particles, and draws one of that site's
events. The rate of attempts need only cover a site's flip rate *per particle*, which is far below
that of its most frustrated particle. Attempts come at the times of a Poisson process.
"""

from typing import Any

import numpy as np
from numba import uint64

from apm_fem.domain.lattice import Lattice
from apm_fem.micro.event_table import FULL, EventTable, entry_of
from apm_fem.micro.jit import inlined, kernel, prefetch
from apm_fem.micro.random import PoissonClock, advanced, loaded, split, store
from apm_fem.micro.replica import Replica, State

_BORDER, _BATCH = 0, 128


class Board:
    """The lattice with a border around it, so that a move is an addition."""

    def __init__(self, lattice: Lattice) -> None:
        width = lattice.columns + 2
        row, column = np.divmod(np.arange(width * (lattice.rows + 2)), width)
        inside = (column > 0) & (column <= lattice.columns) & (row > 0) & (row <= lattice.rows)
        self.cells = np.flatnonzero(inside).astype(np.uint32)
        self.wrapped = self.cells[lattice.site(column - 1, row - 1)]
        self.steps = np.r_[lattice.moves @ [1, width], 0].astype(np.uint64)  # modulo 2^64


class ThinningReplica(Replica):
    def __init__(self, table: EventTable, board: Board, state: State, key: tuple[int, int]) -> None:
        super().__init__(state, key)
        self._table, self._board, self._generation = table, board, -1
        tokens = np.repeat(board.cells, self._counts.sum(axis=1))
        self._tokens = np.array(state.get("tokens", tokens), np.uint32)
        self._entries = np.full(len(board.wrapped), _BORDER, np.uint32)
        self._done, *clock = map(int, state.get("attempts", (0, 0, 0)))
        self._clock = PoissonClock(table.attempt_rate * len(tokens), (*key, 1), *clock)

    def advance(self, t: float) -> None:
        table, board, due = self._table, self._board, self._clock.read(t)
        while True:
            if self._generation != table.generation:
                self._entries[board.cells] = table.entries(self._counts)
                self._generation = table.generation
            self._done += _advance(
                *(due - self._done, self._tokens, self._entries, board.steps, board.wrapped),
                *(self._generator, table.parts(), board.cells, self._counts),
            )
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
    cells: Any,
    counts: Any,
) -> int:
    """Return the number of attempts made, which falls short if the table is full."""
    words, q, left = table[0], counts.shape[1], attempts
    while True:
        left, record, link = _attempt(
            left, uint64(q), tokens, entries, steps, wrapped, generator, words
        )
        if left == 0:
            break
        changed = words[record + 2 * q : record + 3 * q].astype(np.int64)
        changed[link % q] += 1 if link < q else -1
        entry = entry_of(changed, table)
        if entry == FULL:
            break
        words[record + link] = entry
    for site in range(len(cells)):
        first = (entries[cells[site]] >> 7) + 2 * q
        for s in range(q):
            counts[site, s] = words[first + s]
    return attempts - left


@inlined
def _draw(entry: Any, bits: Any, q: Any, words: Any) -> Any:
    """An event of the site that holds `entry`."""
    column, bits = split(bits, entry & uint64(127))
    place = (entry >> uint64(7)) + uint64(3) * q + uint64(2) * column
    aliased = uint64(bits >> uint64(32) >= uint64(words[place]))
    return uint64(words[place + uint64(1)]) >> (aliased << uint64(4))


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
) -> tuple[Any, Any, Any]:
    """Stop before an attempt that needs a missing link, and return its record and number too.

    An attempt is a chain of dependent loads. So a batch is first worked out ahead, link by link,
    which lets the loads overlap; it is then carried out in order, and the rare attempt whose token
    or site has changed meanwhile is worked out again. Hops, flips and idle attempts take one
    path, which leaves no branch to mispredict.
    """
    seven, batch = uint64(7), min(max(len(entries) // 64, 1), _BATCH)
    picks, spares, cells, seen, events, targets = np.empty((6, _BATCH), np.uint64)
    while left:
        count, random = uint64(min(left, batch)), loaded(generator)
        for n in range(count):
            bits, random = advanced(random)
            picks[n], spares[n] = split(bits, uint64(len(tokens)))
            prefetch(tokens, picks[n])
        for n in range(count):
            cells[n] = tokens[picks[n]]
            prefetch(entries, cells[n])
        for n in range(count):
            seen[n] = entries[cells[n]]
        for n in range(count):
            events[n] = _draw(seen[n], spares[n], q, words)
            targets[n] = cells[n] + steps[(events[n] >> uint64(6)) & seven]
            prefetch(entries, targets[n])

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
            record, link = entry >> seven, q + (event & seven)
            emptied = filled = uint64(words[record + link])
            if emptied:
                found = uint64(entries[destination])
                if found == _BORDER:
                    destination = uint64(wrapped[destination])
                    found = uint64(entries[destination])
                found ^= (entry ^ emptied) * uint64(destination == cell)
                record, link = found >> seven, (event >> uint64(3)) & seven
                filled = uint64(words[record + link])
            if filled == 0:
                random = loaded(generator)
                for _ in range(n):
                    random = advanced(random)[1]
                store(generator, random)
                return left - np.int64(n), np.int64(record), np.int64(link)
            entries[cell] = emptied
            entries[destination] = filled
            tokens[token] = destination
        store(generator, random)
        left -= np.int64(count)
    return 0, 0, 0
