"""Particles have one of eight headings, and turn by 45 degrees toward the others on their site."""

import numpy as np

import apm_fem


def model(headings=8, beta=3.0, epsilon=0.9):
    angles = 2 * np.pi * np.arange(headings) / headings
    names = [f"{np.degrees(angle):g}" for angle in angles]
    hops = 1 + epsilon * np.cos(angles[:, None] - np.pi / 2 * np.arange(4))

    def turn(s, t):
        gains = beta / 2 * (np.cos(angles - angles[t]) - np.cos(angles - angles[s]))
        return lambda n: np.exp(sum(g * x for g, x in zip(gains, n.values())) / sum(n.values()))

    pairs = [(s, (s + step) % headings) for s in range(headings) for step in (1, -1)]
    flips = {(names[s], names[t]): turn(s, t) for s, t in pairs}
    return apm_fem.System(dict(zip(names, hops)), flips)


if __name__ == "__main__":
    run = apm_fem.mc(model=model, rho0=5, L=48, tmax=200, out="clock")
    print(*apm_fem.plot(run), sep="\n")
