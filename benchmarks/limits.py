"""Measure start-up, and how close the kernels come to the memory bandwidth, in about three minutes.

python benchmarks/limits.py [startup] [bandwidth]
"""

import subprocess
import sys
import tempfile

from measuring import row, run_parts, scheme_of, seconds, table

from apm_fem.cases.solvers import LatticeCase
from apm_fem.launch.communicators import SerialCommunicator
from apm_fem.runs.lattice.ensemble import Ensemble, expected_densities

import numpy as np  # isort: skip  (after apm_fem, which sets the thread count)


def least(action, repeats=7):
    return min(seconds(action) for _ in range(repeats))


def startup():
    table("Whole commands with warm caches (least of 4)", "command", "seconds")
    for words in ["--help", "theory", "run --L 12 --N 12 --tmax 2", "mc --L 12 --tmax 2", "stripe"]:
        with tempfile.TemporaryDirectory() as folder:

            def call(words=words, folder=folder):
                arguments = [sys.executable, "-m", "apm_fem", *words.split()]
                subprocess.run(arguments, cwd=folder, check=True, capture_output=True)

            row(f"`apm-fem {words}`", least(call, 4))


def bandwidth():
    big = np.ones(2**26)
    table(
        "Kernels on data beyond the cache, each beside a streaming read (least of 9 alternating rounds)",
        *["kernel", "ns per item", "bytes per item", "GB/s", "streaming GB/s", "fraction"],
    )

    def report(name, action, items, size):
        own, read = map(
            min, zip(*((seconds(action), seconds(lambda: big @ big)) for _ in range(9)))
        )
        rate, peak = size / own / 1e9, big.nbytes / read / 1e9
        row(name, 1e9 * own / items, round(size / items), rate, peak, rate / peak)

    def streamed(kernels, *without):
        return sum(array.nbytes for name, array in kernels.arrays.items() if name not in without)

    paper = scheme_of(L=300, N=600)
    paper.step(1)
    step, x, out = paper._solver, paper.densities, paper.densities.copy()
    values, nodes = (x, x[:0]), len(x)
    single, double, factors = step._single._kernels, step._double._kernels, step._factors._kernels
    sweeps = factors.arrays["inverse_blocks"].nbytes + 2 * factors.arrays["sweep"].nbytes
    unused, deduplicated = ("pivots", "flip_weights"), ("entries", "transport", "weights")
    report(
        "paper: product, per node",
        lambda: step._single.multiply(values, out),
        nodes,
        streamed(single, *deduplicated) + 2 * x.nbytes,
    )
    report(
        "paper: residual",
        lambda: step._double.residual(values, values, out),
        nodes,
        streamed(double, *deduplicated) + 2 * x.nbytes,
    )
    report(
        "paper: preconditioner",
        lambda: step._factors.apply(values, out),
        nodes,
        streamed(factors, *unused) + sweeps + 2 * x.nbytes,
    )

    accurate = scheme_of(L=300, N=100, degree=4, scheme="accurate")
    accurate.step(1)
    solver, x, out = accurate._solver, accurate.densities, accurate.densities.copy()
    values, nodes, lu = (x, x[:0]), len(x), solver._factors
    report(
        "accurate, degree 4: residual",
        lambda: solver._double.run("residual", 0.1, *values, *values, out),
        nodes,
        streamed(solver._double) + 4 * x.nbytes,
    )
    report(
        "accurate, degree 4: factors",
        lambda: lu.apply(values, out),
        nodes,
        streamed(lu._kernels, *unused) + 2 * x.nbytes,
    )

    case = LatticeCase(beta=0.8, epsilon=0.9, rho0=3, L=2000)
    densities = expected_densities(case)
    ensemble = Ensemble.scattered(case, SerialCommunicator(), lambda _: densities)
    attempts = (
        ensemble.each(lambda _, replica: replica._table.attempt_rate)[0] * ensemble.particles / 4
    )
    # An attempt reads and writes back a particle's cache line and a site's, and most hops a third.
    report(
        "Monte Carlo, L = 2000: per attempt",
        lambda: ensemble.advance(ensemble.t + 0.25),
        attempts,
        64 * 4.6 * attempts,
    )


if __name__ == "__main__":
    run_parts({"startup": startup, "bandwidth": bandwidth})
