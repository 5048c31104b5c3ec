"""Two species flock along x. A aligns with B, and B turns away from A, so they chase each other."""

import numpy as np

import apm_fem


def model(beta=1.5, J=0.5, epsilon=0.9):
    right, left = (1 + epsilon, 1, 1 - epsilon, 1), (1 - epsilon, 1, 1 + epsilon, 1)

    def flip(spin, of_a, of_b):
        def rate(n):
            m = of_a * (n["A+"] - n["A-"]) + of_b * (n["B+"] - n["B-"])
            return np.exp(-2 * beta * spin * m / sum(n.values()))

        return rate

    flips = {("A+", "A-"): flip(+1, 1, J), ("A-", "A+"): flip(-1, 1, J)}
    flips |= {("B+", "B-"): flip(+1, -J, 1), ("B-", "B+"): flip(-1, -J, 1)}
    return apm_fem.System({"A+": right, "A-": left, "B+": right, "B-": left}, flips)


if __name__ == "__main__":
    print(*apm_fem.theory.summary(model(), rho0=6)["verdict"], sep="\n")
    box = {"L": 60, "Ly": 8, "N": 120, "tol": 1e-4}
    run = apm_fem.run(model=model, rho0=6, tmax=160, scheme="accurate", out="chasing", **box)
    print(*apm_fem.plot(run), sep="\n")
