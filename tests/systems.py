"""These general models serve the tests of several packages."""

import numpy as np

from apm_fem import System


def drifting(epsilon):
    return (1 + epsilon, 1, 1 - epsilon, 1), (1 - epsilon, 1, 1 + epsilon, 1)


def two_species(beta=0.6, J=0.5, epsilon=0.9, K=None, finish=lambda rate: rate):
    """A aligns with B by J, and B with A by K, which is -J unless it is given."""
    (right, left), K = drifting(epsilon), -J if K is None else K

    def flip(spin, of_a, of_b):
        def rate(n):
            m = of_a * (n["A+"] - n["A-"]) + of_b * (n["B+"] - n["B-"])
            return finish(np.exp(-2 * beta * spin * m / sum(n.values())))

        return rate

    return System(
        {"A+": right, "A-": left, "B+": right, "B-": left},
        {
            ("A+", "A-"): flip(+1, 1, J),
            ("A-", "A+"): flip(-1, 1, J),
            ("B+", "B-"): flip(+1, K, 1),
            ("B-", "B+"): flip(-1, K, 1),
        },
    )


def two_species_equations(beta=1.25, J=1.0, epsilon=0.9, r=1.0):
    """These are the equations of Mangeat, Chatterjee, Noh and Rieger, Commun. Phys. 8, 186."""
    right, left = drifting(epsilon)

    def reaction(rho):
        total, changes = sum(rho.values()), {}
        m = {name: rho[name + "+"] - rho[name + "-"] for name in "AB"}
        for own, other, coupling in (("A", "B", J), ("B", "A", -J)):
            u = 2 * beta * (m[own] + coupling * m[other]) / total
            ordering = (rho[own + "+"] + rho[own + "-"] - r / (2 * beta)) * np.sinh(u)
            change = np.exp((1 + J**2) * r / (2 * total)) * (ordering - m[own] * np.cosh(u))
            changes |= {own + "+": change, own + "-": -change}
        return changes

    return System({"A+": right, "A-": left, "B+": right, "B-": left}, reaction=reaction)


def spin_sum(beta=0.4, epsilon=0.5):
    """The rate is exp(-spin beta m), where m is the site's sum of spins."""
    return System(
        dict(zip("+-", drifting(epsilon))),
        {
            ("+", "-"): lambda n: np.exp(-beta * (n["+"] - n["-"])),
            ("-", "+"): lambda n: np.exp(beta * (n["+"] - n["-"])),
        },
    )


def potts(q=4, beta=0.75, epsilon=0.5, gamma=1.0):
    """This is the built-in model for q = 4 or 6, with the flip rate gamma to each target."""
    names = [f"s{s + 1}" for s in range(q)]

    def flip(own, other):
        return lambda n: gamma * np.exp(-q * beta * (n[own] - n[other] - 1) / sum(n.values()))

    hops = 1 + (q * np.eye(q) - 1) / (q - 1) * epsilon
    flips = {(s, t): flip(s, t) for s in names for t in names if s != t}
    return System(dict(zip(names, hops)), flips)


def clock(q=8, beta=1.5, epsilon=0.8):
    angles = 2 * np.pi * np.arange(q) / q
    names = [f"h{s}" for s in range(q)]

    def flip(s, t):
        gains = np.cos(angles - angles[t]) - np.cos(angles - angles[s])
        return lambda n: np.exp(
            beta * sum(g * x for g, x in zip(gains, n.values())) / sum(n.values())
        )

    hops = 1 + epsilon * np.cos(angles[:, None] - np.pi / 2 * np.arange(4))
    pairs = [(s, (s + turn) % q) for s in range(q) for turn in (1, -1)]
    return System(dict(zip(names, hops)), {(names[s], names[t]): flip(s, t) for s, t in pairs})


def resting(crowd=3, wake=0.5):
    """Particles stop where a site is crowded. The states differ in their total hop rates."""

    def stop(n):
        return 1.0 if sum(n.values()) >= crowd else 0.1

    return System(
        {"right": (2, 0.5, 0.2, 0.5), "left": (0.1, 0.3, 1, 0.3), "rest": (0.1,) * 4},
        {
            ("right", "rest"): stop,
            ("left", "rest"): stop,
            ("rest", "right"): lambda n: wake * (1 + n["right"]) / (1 + n["left"]),
            ("rest", "left"): wake,
        },
    )
