"""The master equation of a tiny lattice, from the model's definition alone, and its chi-square test."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import linalg, sparse, stats
from scipy.sparse.linalg import expm_multiply

SIGNIFICANCE = 1e-3
SQUARE = [(1, 0), (0, 1), (-1, 0), (0, -1)]
TRIANGULAR = [(1, 0), (0, 1), (-1, 1), (-1, 0), (0, -1), (1, -1)]


def contents(particles, slots):
    picks = itertools.combinations_with_replacement(range(slots), particles)
    return [tuple(map(pick.count, range(slots))) for pick in picks]


def p_values(seen, probabilities):
    """Of a chi-square test of each row of frequencies, with the rare states pooled."""
    expected = probabilities / probabilities.sum() * seen.sum(axis=-1).max()
    order = np.argsort(expected, kind="stable")
    rare = order[: max(np.sum(expected < 5), np.searchsorted(np.cumsum(expected[order]), 5) + 1)]
    seen, expected = (
        np.concatenate([np.delete(x, rare, axis=-1), x[..., rare].sum(-1, keepdims=True)], axis=-1)
        for x in (seen, expected)
    )
    return stats.chi2.sf(((seen - expected) ** 2 / expected).sum(axis=-1), len(expected) - 1)


def p_value(samples, states, probabilities):
    number = {state: index for index, state in enumerate(states)}
    seen = np.bincount([number[sample] for sample in samples], minlength=len(states))
    return p_values(seen, probabilities)


def rejections(true, assumed, samples, experiments):
    """The fraction of experiments, drawn from the `true` law, that reject the `assumed` one."""
    true = np.maximum(true, 0)
    seen = np.random.default_rng(0).multinomial(samples, true / true.sum(), experiments)
    return np.mean(p_values(seen, assumed) <= SIGNIFICANCE)


def assert_size_and_power(right, wrongs, samples):
    assert 0.0002 < rejections(right, right, samples, 20_000) < 0.003
    for wrong in wrongs:
        assert rejections(wrong, right, samples, 1000) >= 0.99


def potts(own, other, total, a):
    return math.exp(-a * (own - other - 1) / total)


@dataclass(frozen=True, eq=False)
class Tiny:
    """At D = J = 1. The rule takes a = q beta, and `H` has a row for each site.

    With walls, `places` has the x and y of the open sites, which are neighbours at the distance 1
    or at that from an image under one of the `periods`.
    """

    q: int
    beta: float
    epsilon: float
    particles: int
    columns: int = 3
    rows: int = 1
    gamma: float = 1.0
    rule: Callable = potts
    H: np.ndarray = field(default_factory=lambda: np.zeros((1, 1)))
    M: float = math.inf
    U: float = 0.0
    places: tuple = ()
    periods: tuple = ()

    @property
    def sites(self):
        return len(self.places) or self.columns * self.rows

    @property
    def triangular(self):
        return self.q == 6

    def neighbour(self, site, dx, dy):
        """The site itself where there is a wall."""
        if not self.places:
            y, x = divmod(site, self.columns)
            return (y + dy) % self.rows * self.columns + (x + dx) % self.columns
        step = complex(dx + dy / 2, dy * 0.75**0.5) if self.triangular else complex(dx, dy)
        images = [0, *(sign * complex(*period) for period in self.periods for sign in (1, -1))]
        goal = complex(*self.places[site]) + step
        for there, place in enumerate(self.places):
            if any(abs(complex(*place) + image - goal) < 1e-6 for image in images):
                return there
        return site

    @cached_property
    def neighbours(self):
        moves = TRIANGULAR if self.triangular else SQUARE
        return [{move: self.neighbour(site, *move) for move in moves} for site in range(self.sites)]

    @cached_property
    def field_by_site(self):
        return np.broadcast_to(self.H, (self.sites, self.q)).tolist()

    @cached_property
    def states(self):
        every = contents(self.particles, self.sites * self.q)
        fullest = np.reshape(every, (len(every), -1, self.q)).sum(axis=2).max(axis=1)
        return list(itertools.compress(every, fullest <= self.M))

    def events(self, counts, site, s):
        """Of one particle: where it goes, in which state, and at what rate."""
        q, a = self.q, self.q * self.beta
        for (dx, dy), there in self.neighbours[site].items():
            if q == 2:
                rate = 1 + self.epsilon * dx * (1 - 2 * s)
            else:
                is_forward = (dx, dy) == (TRIANGULAR if q == 6 else SQUARE)[s]
                rate = 1 + self.epsilon if is_forward else 1 - self.epsilon / (q - 1)
            n = sum(counts[there])
            if there != site and n + 1 <= self.M:
                yield there, s, rate * (1 - n / self.M) * math.exp(-2 * self.beta * self.U * n)
        here, H = counts[site], self.field_by_site[site]
        for t in set(range(q)) - {s}:
            rate = self.rule(here[s], here[t], sum(here), a) * math.exp(a * (H[t] - H[s]))
            yield site, t, self.gamma / (q - 1) * rate

    @cached_property
    def matrix(self):
        """d chances / dt = matrix @ chances."""
        number, entries = {state: index for index, state in enumerate(self.states)}, []
        for index, state in enumerate(self.states):
            counts = np.reshape(state, (-1, self.q)).tolist()
            for slot in np.flatnonzero(state).tolist():
                for there, t, rate in self.events(counts, *divmod(slot, self.q)):
                    after = list(state)
                    after[slot] -= 1
                    after[there * self.q + t] += 1
                    flow = state[slot] * rate
                    entries += [(flow, number[tuple(after)], index), (-flow, index, index)]
        flows, *places = zip(*entries)
        return sparse.csr_matrix((flows, places), shape=(len(number),) * 2)

    @cached_property
    def stationary(self):
        equations = self.matrix.toarray()
        equations[0] = 1
        return linalg.solve(equations, np.eye(len(equations))[0])

    @cached_property
    def memory(self):
        """A whole time after which the slowest mode has decayed to under 1%."""
        return math.ceil(5 / -np.sort(linalg.eigvals(self.matrix.toarray()).real)[-2])

    def transient(self, start, t, step=None):
        """From the state `start`. With a `step`, time passes in such steps, of one event at most."""
        chances = np.array([float(state == start) for state in self.states])
        if step is None:
            return expm_multiply(t * self.matrix, chances)
        for _ in range(round(t / step)):
            chances = chances + step * (self.matrix @ chances)
        return chances


@dataclass(frozen=True, eq=False)
class TinySystem(Tiny):
    """`hops` has a row for each state, and `flip(s, t, counts)` is one particle's rate.

    Each particle begins in a slot of `start`, whose number is q times its site plus its state.
    """

    start: tuple = ()
    hops: tuple = ()
    flip: Callable = None

    @classmethod
    def of(cls, hops, flip, start, **lattice):
        return cls(len(hops), 0, 0, len(start), start=start, hops=hops, flip=flip, **lattice)

    @property
    def triangular(self):
        return len(self.hops[0]) == 6

    def events(self, counts, site, s):
        for rate, there in zip(self.hops[s], self.neighbours[site].values(), strict=True):
            if rate and there != site:
                yield there, s, rate
        for t in range(self.q):
            if t != s and (rate := self.flip(s, t, counts[site])):
                yield site, t, self.gamma * rate

    @cached_property
    def states(self):
        """Only those that can be reached from the start, which comes first."""
        found = [tuple(np.bincount(self.start, minlength=self.sites * self.q).tolist())]
        seen = set(found)
        for state in found:
            counts = np.reshape(state, (-1, self.q)).tolist()
            for slot in np.flatnonzero(state).tolist():
                for there, t, _ in self.events(counts, *divmod(slot, self.q)):
                    after = list(state)
                    after[slot] -= 1
                    after[there * self.q + t] += 1
                    if tuple(after) not in seen:
                        seen.add(tuple(after))
                        found.append(tuple(after))
        return found[:1] + sorted(found[1:])
