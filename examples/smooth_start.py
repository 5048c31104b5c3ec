"""A run from a function, read back through xarray.

python examples/smooth_start.py
mpiexec -n 2 python examples/smooth_start.py
"""

import apm_fem

import numpy as np  # isort: skip  (after apm_fem, which sets one thread per rank)


def start(x, y):
    """A density wave that carries the magnetisation of state 1."""
    wave = np.cos(2 * np.pi * x / 50)
    rho = 1.33 + 0.5 * wave + 0.2 * wave * np.sin(2 * np.pi * y / 50)
    m = 0.35 * (1 + wave)
    return [(rho - m) / 4 + m * (state == 1) for state in (1, 2, 3, 4)]


def main(N=32, tmax=100):
    run = apm_fem.run(init=start, scheme="accurate", degree=3, N=N, tmax=tmax)
    peaks = run.to_xarray().rho.max("node")
    print(f"{run.folder}: the peak density went from {peaks[0]:.4f} to {peaks[-1]:.4f}")


if __name__ == "__main__":
    main()
