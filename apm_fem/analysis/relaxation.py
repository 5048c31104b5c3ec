"""This module estimates from the lattice's rates how long its slowest processes take.

A time series cannot show a process that has hardly begun. These estimates follow a single particle
that hops and flips at the mean rates which it would have among the given counts.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from apm_fem.arrays import Floats, Indices
from apm_fem.domain.lattice import Lattice
from apm_fem.model.rates import Rates

_PARTICLES = 2000  # Rates are averaged over at most so many.
_WINDINGS = [(1, 0), (0, 1), (1, 1), (1, -1)]

# The averages must span this many relaxation times of the flips, and the run those of the waves.
_FLIP_TIMES, _WAVE_TIMES = 10, 2


class RelaxationTimes(NamedTuple):
    """`RelaxationTimes` holds the times of the slowest processes, or 0 for one that is absent.

    `flips` is the time in which a particle forgets its state, and `waves` that in which the longest
    density waves decay. `carried_waves` is the time in which they either decay or drift on.
    """

    flips: float
    waves: float
    carried_waves: float

    @classmethod
    def of(cls, rates: Rates, lattice: Lattice, counts: Indices) -> "RelaxationTimes":
        """Estimate the times from one replica's counts, of the shape (sites, q)."""
        flips = _sampled_flip_rates(rates, counts)[1].mean(axis=0)
        generator = flips - np.diag(flips.sum(axis=1))
        closed = rates.closed_classes
        mixing = np.sort(-np.linalg.eigvals(generator).real)[len(closed) :]

        region, totals = lattice.region, counts.sum(axis=1)
        hops = rates.hops * rates.hop_acceptance(totals).mean()
        halved = np.where(region.periodic, 1, 0.5)  # Half a wave fits between two walls.
        wavevectors = np.array([region.wavevector(one) for one in _WINDINGS[:2]])
        phases = (_WINDINGS * halved) @ wavevectors @ (lattice.moves @ lattice.basis).T
        waves = np.zeros(0, complex)
        for change in np.expm1(1j * phases) if totals.min() < rates.capacity else ():
            decay = -np.linalg.eigvals(generator + np.diag(hops @ change))
            # A wave is conserved in a set of states that never hop across it, as on a side of one site.
            moves_across = (rates.hops > 0) @ (np.abs(change) > 1e-12)
            if moves_across.any():
                conserved = np.count_nonzero(~(closed @ moves_across))
                waves = np.append(waves, decay[np.argsort(np.abs(decay))[conserved:]])
        return cls(*map(_longest_time, (mixing, waves.real, np.abs(waves))))


def relaxation_doubts(
    replicas: Sequence[RelaxationTimes], t: float, burn_in: float, waves_are_carried: bool = False
) -> list[str]:
    """Return a reason for each process that has had too little time in a run of the length `t`.

    Drift counts for a wave only if `waves_are_carried` into something that absorbs them, such as a
    band's front or a wall.
    """
    typical = RelaxationTimes(*np.median(replicas, axis=0))
    waves, doubts = typical.carried_waves if waves_are_carried else typical.waves, []
    if typical.flips == math.inf:
        doubts.append("the flips have stalled on the sites that occur")
    elif t - burn_in < _FLIP_TIMES * typical.flips:
        doubts.append(
            f"the flips need a time of about {_FLIP_TIMES * typical.flips:.2g} after the burn-in"
        )
    if t < _WAVE_TIMES * waves:
        doubts.append(
            f"density waves across the box need until about t = {_WAVE_TIMES * waves:.2g}"
        )
    return doubts


def mean_flip_rate(rates: Rates, counts: Indices) -> float:
    """Return how often a particle flips in a unit of time, among counts of the shape (sites, q)."""
    states, flips = _sampled_flip_rates(rates, counts)
    return float(flips[np.arange(len(states)), states].sum(axis=1).mean())


def _sampled_flip_rates(rates: Rates, counts: Indices) -> tuple[Indices, Floats]:
    """Return the states of some particles, and the flip rates that each would have in any state.

    The rates have the shape (particles, q, q). They include the states that no particle has now: an
    ordered liquid seldom flips, but it relaxes fast, because a particle that does flip soon returns.
    """
    ends, each_state = np.cumsum(counts), np.eye(counts.shape[1])
    chosen = np.linspace(0, ends[-1] - 1, min(ends[-1], _PARTICLES))
    sites, states = np.divmod(np.searchsorted(ends, chosen, side="right"), len(each_state))
    others = counts[sites] - each_state[states]
    flips = [rates.flip_rates(s, others + one, sites) for s, one in enumerate(each_state)]
    # A few sites with very fast flips act only as fast as hops bring particles to them.
    return states, np.minimum(np.stack(flips, axis=1), rates.total_hop or rates.typical_rate)


def _longest_time(decay_rates: Floats) -> float:
    slowest = float(decay_rates.min(initial=math.inf))
    return 1 / slowest if slowest > 0 else math.inf
