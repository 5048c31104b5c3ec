"""The smooth transient in Dedalus 3, for accurate_scheme.py.

python dedalus_peer.py N STEPPER STEPS density.npy

It prints its seconds, set-up included. It needs only Dedalus, which brings its own MPI.
"""

import itertools
import logging
import sys
import time

import dedalus.public as d3
import numpy as np

L, TMAX, BETA, EPSILON = 50, 100, 0.75, 0.5


def solve(N, stepper, steps):
    axes = d3.CartesianCoordinates("x", "y")
    distributor = d3.Distributor(axes, dtype=np.float64)
    bases = [d3.RealFourier(axes[name], N, (0, L)) for name in "xy"]
    rho = [distributor.Field(bases=bases) for _ in range(4)]
    X, Y = (2 * np.pi * grid / L for grid in distributor.local_grids(*bases))
    start, m = 1.33 + 0.5 * np.cos(X) + 0.2 * np.cos(X) * np.sin(Y), 0.35 * (1 + np.cos(X))
    for state, field in enumerate(rho):
        field["g"] = (start - m) / 4 + m * (state == 0)

    inverse, alpha = 1 / sum(rho[1:], rho[0]), 8 * BETA**2 * (1 - 2 * BETA / 3)
    flows = {}
    for s, t in itertools.combinations(range(4), 2):
        gap = rho[s] - rho[t]
        share = gap * inverse
        flows[s, t] = (
            (4 * BETA * (rho[s] + rho[t]) - 1) * inverse - 1 - alpha * share * share
        ) * gap
        flows[t, s] = -flows[s, t]
    problem, bias = d3.IVP(rho), EPSILON / 3
    for s, field in enumerate(rho):
        along, across = ("xy" * 2)[s], ("yx" * 2)[s]
        slope, sideways = (d3.Differentiate(field, axes[name]) for name in (along, across))
        transport = (
            4 * bias * (1 if s < 2 else -1) * slope
            - (1 + bias) * d3.Differentiate(slope, axes[along])
            - (1 - bias) * d3.Differentiate(sideways, axes[across])
        )
        problem.add_equation(
            (d3.dt(field) + transport, sum(flows[s, t] for t in range(4) if t != s))
        )
    solver = problem.build_solver(getattr(d3, stepper))
    for _ in range(steps):
        solver.step(TMAX / steps)
    return sum(field["g"] for field in rho)


if __name__ == "__main__":
    logging.disable(logging.INFO)
    begin = time.perf_counter()
    density = solve(int(sys.argv[1]), sys.argv[2], int(sys.argv[3]))
    print(time.perf_counter() - begin)
    np.save(sys.argv[4], density)
