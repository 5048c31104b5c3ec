"""The fast algorithm: one table look-up for each attempt, and few attempts wasted.

The particles of a site are interchangeable, so a particle is only a token that marks a site. An
attempt picks a token, which picks a site by its number of particles, and draws one of that site's
events. The rate of attempts need only cover a site's flip rate *per particle*, which is far below
that of its most frustrated particle. Attempts come at the times of a Poisson process.

What the site's content does not settle is thinned again: a hop by the crowd on its target, and a
flip by a field that has too many values for the table.
"""

import numpy as np

from apm_fem.micro.attempts import ALL_MADE, BEYOND_BOUND, Layout, Vetoes, advance
from apm_fem.micro.board import Board
from apm_fem.micro.bounds import BoundExceeded
from apm_fem.micro.event_table import BORDER, EventTable, Kinds
from apm_fem.micro.random import PoissonClock
from apm_fem.micro.replica import Replica, State
from apm_fem.model.rates import Rates


def vetoes_of(rates: Rates, kinds: Kinds, board: Board) -> Vetoes | None:
    boosts = np.ones((0 if kinds.is_exact else len(board.wrapped), rates.q))
    if not kinds.is_exact:
        boosts[board.cells] = rates.boosts
    return Vetoes(boosts, kinds.factors[0]) if rates.is_restricted or len(boosts) else None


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
        self._table, self._cells, self._generation = table, board.cells, -1
        self._layout = Layout(self._counts.shape[1], int(board.width), board.wrapped)
        tokens = np.repeat(board.cells, self._counts.sum(axis=1))
        self._tokens = np.array(state.get("tokens", tokens), np.uint32)
        self._entries = np.full(len(board.wrapped), BORDER, np.uint32)
        self._done, *clock = map(int, state.get("attempts", (0, 0, 0)))
        self._clock = PoissonClock(table.attempt_rate * len(tokens), self._clock_key, *clock)

    def advance(self, t: float) -> None:
        block = self._clock.block, self._clock.earlier
        table, due = self._table, self._clock.read(t)
        while True:
            if self._generation != table.generation:
                entries = table.entries(self._counts)
                if not (entries & 127).all():
                    raise BoundExceeded(0.0)
                self._entries[self._cells], self._generation = entries, table.generation
            done, end = advance(
                *(due - self._done, self._tokens, self._entries, self._layout, self._generator),
                *(table.parts(), self._vetoes, self._cells, self._counts),
            )
            self._done += done
            if end == ALL_MADE:
                return
            if end == BEYOND_BOUND:
                rate = table.attempt_rate * len(self._tokens)
                raise BoundExceeded(PoissonClock(rate, self._clock_key, *block).time_of(self._done))
            table.make_room()

    def state(self) -> State:
        attempts = [self._done, self._clock.block, self._clock.earlier]
        return super().state() | {"tokens": self._tokens, "attempts": attempts}
