"""Particles run in one of four directions, stop where it is crowded, and later start again."""

import numpy as np

import apm_fem


def model(speed=4.0, crowd=4.0, wake=0.1):
    headings = dict(zip(["east", "north", "west", "south"], 0.25 + speed * np.eye(4)))

    def stop(n):
        return (sum(n.values()) / crowd) ** 4

    flips = {(name, "rest"): stop for name in headings} | {
        ("rest", name): wake for name in headings
    }
    return apm_fem.System(headings | {"rest": [0.25] * 4}, flips)


if __name__ == "__main__":
    print(*apm_fem.theory.summary(model(), rho0=2)["verdict"], sep="\n")
    run = apm_fem.mc(model=model, rho0=2, L=64, tmax=500, out="crowd")
    print(*apm_fem.plot(run), sep="\n")
