"""A Fourier pseudo-spectral solver with ETDRK4 (Cox and Matthews 2002), in NumPy."""

import numpy as np


def solve(model, start, L, N, tmax, steps):
    """The total density on an N x N grid at `tmax`, from `start(x, y)`."""
    dt, axis = tmax / steps, np.arange(N) * L / N
    k = np.stack(
        np.meshgrid(np.fft.fftfreq(N, L / N), np.fft.rfftfreq(N, L / N), indexing="ij"), axis=-1
    )
    k *= 2 * np.pi
    diffusion = np.einsum("xyi,sij,xyj->sxy", k, model.diffusion_tensors, k)
    z = -dt * (diffusion + 1j * np.einsum("xyi,si->sxy", k, model.velocities))
    # Means over a circle avoid the cancellation of these formulas at small z.
    w = z[..., None] + np.exp(2j * np.pi * (np.arange(16) + 0.5) / 16)
    grown = np.exp(w)
    half_weight = dt * ((np.exp(w / 2) - 1) / w).mean(-1)
    first = dt * ((-4 - w + grown * (4 - 3 * w + w * w)) / w**3).mean(-1)
    middle = 2 * dt * ((2 + w + grown * (w - 2)) / w**3).mean(-1)
    last = dt * ((-4 - 3 * w - w * w + grown * (4 - w)) / w**3).mean(-1)
    whole, half = np.exp(z), np.exp(z / 2)
    own, other = model.pairs.T
    incidence = np.eye(model.q)[:, own] - np.eye(model.q)[:, other]

    def flips(spectrum):
        rho = np.fft.irfft2(spectrum, (N, N)).reshape(model.q, -1)
        a, b = rho[own], rho[other]
        flows = model.coupling(a, b, rho.sum(axis=0)) * (a - b)
        return np.fft.rfft2((incidence @ flows).reshape(-1, N, N))

    u = np.fft.rfft2(start(*np.meshgrid(axis, axis, indexing="ij")))
    for _ in range(steps):
        Nu, halfway = flips(u), half * u
        a = halfway + half_weight * Nu
        Na = flips(a)
        Nb = flips(halfway + half_weight * Na)
        Nc = flips(half * a + half_weight * (2 * Nb - Nu))
        u = whole * u + first * Nu + middle * (Na + Nb) + last * Nc
    return np.fft.irfft2(u.sum(axis=0), (N, N))


def interpolate(values, L, points, offset=0.0):
    """Trigonometric interpolation of values on a square grid that starts at `offset`."""
    frequencies = np.fft.fftfreq(len(values), L / len(values))
    x, y = (np.exp(2j * np.pi * np.outer(c - offset, frequencies)) for c in points.T)
    return ((x @ np.fft.fft2(values)) * y).sum(axis=1).real / values.size
