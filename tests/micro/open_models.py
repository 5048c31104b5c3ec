"""Models beyond the paper's, each stated twice: for the package, and for the master equation."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from micro.master_equation import SIGNIFICANCE, Tiny, p_value, potts

from apm_fem import Model
from apm_fem.domain.lattice import Lattice
from apm_fem.micro.algorithms import factory
from apm_fem.micro.literal import attempt_rate
from apm_fem.model.rates import Rates

METHODS = ["thinning", "rejection-free", "literal"]
STATIONARY_SAMPLES, TRANSIENT_TIME = 10_000, 1.0


def ising(own, other, total, a):
    return math.exp(-a * (own - other) / total)


def metropolis(own, other, total, a):
    return 1.0 if other >= own - 1 else potts(own, other, total, a)


def crowding(own, other, total, a):
    return (1 + other * total) / 4


def users_metropolis(own, other, total, q, beta_J):
    return min(1, np.exp(-q * beta_J * (own - other - 1) / total))


def users_crowding(own, other, total):
    return 0.25 + total * other / 4


class Example(NamedTuple):
    """`mistakes` are changes to `tiny`, each of which the samples must reject."""

    tiny: Tiny
    mistakes: list[dict]
    flip_rule: object = "potts"
    start: tuple = ()
    replicas: int = 3000
    lattice: Lattice | None = None

    def rates(self):
        tiny = self.tiny
        model = Model(
            *(tiny.q, tiny.beta, tiny.epsilon),
            gamma=tiny.gamma,
            flip_law="sinh",
            flip_rule=self.flip_rule,
            field=tiny.H[0] if tiny.H.shape == (1, tiny.q) else None,
            max_occupancy=tiny.M if math.inf > tiny.M else None,
            repulsion=tiny.U or None,
        )
        return Rates.of(model, "paper", tiny.H if len(tiny.H) > 1 else None)

    def factory(self, method):
        tiny = self.tiny
        return factory(
            method, self.rates(), self.lattice or Lattice(tiny.columns, tiny.rows, tiny.triangular)
        )

    @property
    def counts(self):
        return np.reshape(self.start or self.tiny.states[0], (-1, self.tiny.q))

    def wrong(self):
        return [replace(self.tiny, **mistake) for mistake in self.mistakes]


def in_field(H):
    return [{"H": 0.5 * H}, {"H": np.roll(H, 1, axis=0 if len(H) > 1 else 1)}]


_UNIFORM = np.array([[0.4, 0, -0.3, 0.1]])
_HALVES = np.array([[0.5, 0], [0.5, 0], [0, 0.5], [0, 0.5]])
_DISORDER = 0.5 * np.eye(6)[[4, 0, 4]]
_ANGLES = 2 * np.pi * np.arange(13) / 13  # more values than the event table tells apart
_SMOOTH = 0.6 * np.column_stack([np.cos(3 * _ANGLES), np.sin(4 * _ANGLES)])

EXAMPLES = {
    "ising": Example(Tiny(2, 1.0, 0.6, 4, rule=ising), [{"rule": potts}], "ising"),
    "ising, q = 4": Example(Tiny(4, 0.4, 1.5, 3, 2, rule=ising), [{"rule": potts}], "ising"),
    "metropolis": Example(
        Tiny(4, 0.4, 1.5, 4, 2, gamma=2, rule=metropolis), [{"rule": potts}], users_metropolis
    ),
    "crowding": Example(
        Tiny(2, 0.5, 0.6, 4, rule=crowding),
        [{"rule": lambda own, other, total, a: (1 + other) / 4}],
        users_crowding,
        replicas=5000,
    ),
    "uniform field": Example(Tiny(4, 0.3, 1.5, 3, 2, H=_UNIFORM), in_field(_UNIFORM)),
    "halves": Example(Tiny(2, 0.6, 0.6, 3, 4, H=_HALVES), in_field(_HALVES)),
    "disorder": Example(Tiny(6, 0.3, 2.5, 2, gamma=3, H=_DISORDER), in_field(_DISORDER)),
    "smooth field": Example(Tiny(2, 0.7, 0.6, 2, 13, H=_SMOOTH), in_field(_SMOOTH)),
    "M = 1": Example(Tiny(2, 0.5, 0.9, 3, 3, 2, gamma=0.3, M=1), [{"epsilon": 0.2}]),
    "M = 2": Example(Tiny(2, 0.5, 0.9, 4, 5, gamma=0.3, M=2), [{"M": 2.9}], replicas=5000),
    "soft core": Example(Tiny(4, 0.4, 1.5, 3, U=1.2), [{"U": 0.5}]),
    "combined": Example(
        Tiny(2, 0.7, 0.6, 2, 13, gamma=2, rule=metropolis, H=_SMOOTH, U=1.5),
        [{"rule": ising}, {"U": 0}, *in_field(_SMOOTH)],
        users_metropolis,
    ),
    "combined, hard": Example(
        Tiny(2, 0.6, 0.9, 4, 4, rule=ising, H=_HALVES, M=2),
        [{"rule": potts}, {"epsilon": 0.4}, *in_field(_HALVES)],
        "ising",
    ),
}


def stationary_samples(example, method, count=STATIONARY_SAMPLES):
    tiny = example.tiny
    replica = example.factory(method)({"counts": example.counts}, (1, 0))
    for n in range(1, count + 1):
        replica.advance(n * tiny.memory)
        yield tuple(replica.counts.ravel().tolist())


def transient_samples(example, method):
    make = example.factory(method)
    for number in range(example.replicas):
        replica = make({"counts": example.counts}, (2, number))
        replica.advance(TRANSIENT_TIME)
        yield tuple(replica.counts.ravel().tolist())


def laws(example, regime, method=None):
    """The right law, and the wrong ones."""
    tinies = [example.tiny, *example.wrong()]
    if regime == "stationary":
        return [tiny.stationary for tiny in tinies]
    particles, step = example.tiny.particles, None
    if method == "literal":
        step = 1 / (particles * attempt_rate(example.rates(), particles / example.tiny.sites))
    return [tiny.transient(tuple(example.counts.flat), TRANSIENT_TIME, step) for tiny in tinies]


def assert_follows_master_equation(name, method, regime, examples=EXAMPLES):
    example = examples[name]
    draw = stationary_samples if regime == "stationary" else transient_samples
    samples = list(draw(example, method))
    right, *wrong = (
        p_value(samples, example.tiny.states, x) for x in laws(example, regime, method)
    )
    assert right > SIGNIFICANCE > max(wrong)
