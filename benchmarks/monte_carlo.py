"""Particles times time per second of the Monte Carlo, on one core. About two minutes.

python benchmarks/monte_carlo.py
"""

import math
from statistics import median

from measuring import command, row, run_parts, seconds, table

from apm_fem.cases.lattice import LatticeCase
from apm_fem.launch.communicators import Alone
from apm_fem.runs.lattice.ensemble import Ensemble, expected_densities

import numba  # isort: skip  (after apm_fem, which sets the thread count)
import numpy as np  # isort: skip


@numba.njit
def plain(counts, sites, states, neighbours, beta, epsilon, duration):
    """The paper's algorithm as one would first write it, with numba's own random numbers."""
    q = counts.shape[1]
    dt = 1 / (q + math.exp(q * beta))
    for _ in range(int(duration / dt * len(sites))):
        particle = np.random.randint(len(sites))
        site, state = sites[particle], states[particle]
        target = (state + np.random.randint(1, q)) % q
        excess = (counts[site, state] - counts[site, target] - 1) / counts[site].sum()
        flip, chance = math.exp(-q * beta * excess) * dt, np.random.random()
        counts[site, state] -= 1
        if chance < q * dt:
            ahead = np.random.random() < epsilon / (q - 1)
            sites[particle] = neighbours[site, state if ahead else np.random.randint(q)]
        elif chance < q * dt + flip:
            states[particle] = target
        counts[sites[particle], states[particle]] += 1


def rates(case):
    """Millions a second, for the plain algorithm and the fast one, from the same band."""
    densities = expected_densities(case)
    ensemble = Ensemble.scattered(case, Alone(), lambda _: densities)
    ensemble.advance(20)
    counts = ensemble.each(lambda _, replica: replica.counts)[0].astype(np.int64)
    sites, states = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), case.q)
    arguments = counts, sites, states, case.lattice().neighbours(), case.beta, case.epsilon
    plain(*arguments, 0.0)
    unit = 1e6 / ensemble.particles
    return [
        (
            0.2 / seconds(lambda: plain(*arguments, 0.2 * unit)),
            8 / seconds(lambda: ensemble.advance(ensemble.t + 8 * unit)),
        )
        for _ in range(7)
    ]


def kernels():
    table(
        "Millions of particles x time per second at beta = 0.8, epsilon = 0.9, rho0 = 3, from a band "
        "(medians of 7 alternating rounds)",
        *["case", "plain numba", "fast", "ratio", "`apm-fem mc`, sampling included"],
    )
    for q, L in [(4, 200), (6, 200), (4, 640)]:
        settings = {"q": q, "L": L, "beta": 0.8, "epsilon": 0.9, "rho0": 3}
        slow, fast = map(median, zip(*rates(LatticeCase(**settings))))
        flags = [word for name, value in settings.items() for word in (f"--{name}", value)]
        whole = command("mc", *flags, "--tmax", 20 if L > 200 else 200)
        row(
            f"q = {q}, L = {L}",
            slow,
            fast,
            fast / slow,
            whole["particles"] * whole["t"] / whole["seconds_stepping"] / 1e6,
        )


if __name__ == "__main__":
    run_parts({"kernels": kernels})
