"""Start-up, distance from the memory bandwidth, and communication. About five minutes.

python benchmarks/limits.py [startup] [bandwidth] [communication]
"""

import subprocess
import sys
import tempfile

from measuring import row, run_parts, seconds, table

from apm_fem.cases.equations import Case
from apm_fem.cases.lattice import LatticeCase
from apm_fem.launch.communicators import Alone, world
from apm_fem.launch.mpiexec import job_environment, mpiexec
from apm_fem.runs.lattice.ensemble import Ensemble, expected_densities

import numpy as np  # isort: skip  (after apm_fem, which sets the thread count)


def least(action, repeats=7):
    return min(seconds(action) for _ in range(repeats))


def scheme_of(**settings):
    from apm_fem.runs.equations.discretisation import make_nodes, start_scheme

    case = Case(**settings)
    return start_scheme(case, world(), make_nodes(case, world()), lambda *_: None)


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
        *["kernel", "ns per item", "bytes per item", "GB/s", "streaming GB/s", "share"],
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
    field, nodes = (x, x[:0]), len(x)
    rough, exact, factors = step._rough._kernels, step._exact._kernels, step._factors._kernels
    sweeps = factors.arrays["inverse_blocks"].nbytes + 2 * factors.arrays["sweep"].nbytes
    unused = "pivots", "flip_weights"
    report(
        "paper: product, per node",
        lambda: step._rough.multiply(field, out),
        nodes,
        streamed(rough, "mass") + 2 * x.nbytes,
    )
    report(
        "paper: residual",
        lambda: step._exact.residual(field, field, out),
        nodes,
        streamed(exact) + 2 * x.nbytes,
    )
    report(
        "paper: preconditioner",
        lambda: step._factors.apply(field, out),
        nodes,
        streamed(factors, *unused) + sweeps + 2 * x.nbytes,
    )

    accurate = scheme_of(L=300, N=100, degree=4, scheme="accurate")
    accurate.step(1)
    split, x, out = accurate._transport, accurate.densities, accurate.densities.copy()
    field, nodes, lu = (x, x[:0]), len(x), split._of_step.lu
    report(
        "accurate, degree 4: residual",
        lambda: split._exact.run("residual", 0.1, *field, *field, out),
        nodes,
        streamed(split._exact) + 4 * x.nbytes,
    )
    report(
        "accurate, degree 4: factors",
        lambda: lu.apply(field, out),
        nodes,
        streamed(lu._kernels, *unused) + 2 * x.nbytes,
    )

    case = LatticeCase(beta=0.8, epsilon=0.9, rho0=3, L=2000)
    densities = expected_densities(case)
    ensemble = Ensemble.scattered(case, Alone(), lambda _: densities)
    attempts = (
        ensemble.each(lambda _, replica: replica._table.attempt_rate)[0] * ensemble.particles / 4
    )
    # A token's cache line and a site's, read and written back, and for most hops a third.
    report(
        "Monte Carlo, L = 2000: per attempt",
        lambda: ensemble.advance(ensemble.t + 0.25),
        attempts,
        64 * 4.6 * attempts,
    )


def communication():
    table(
        "The paper's step at q = 4, L = 80, N = 160, over steps 21 to 30, on oversubscribed ranks",
        *[
            "ranks",
            "iterations per step",
            "most nodes on a rank",
            "most overlap nodes",
            "kB received per step by that rank",
        ],
    )
    for ranks in (1, 2, 4, 8, 16):
        arguments = [mpiexec(), "-n", str(ranks), sys.executable, __file__, "--rank"]
        subprocess.run(arguments, check=True, env=job_environment())


def one_rank():
    from apm_fem.fem.exchange import Fetcher

    received, fetch = [], Fetcher.from_vector

    def counting(fetcher, vector):
        received.append(fetcher.rows.nbytes)
        return fetch(fetcher, vector)

    Fetcher.from_vector = counting
    scheme = scheme_of(L=80, N=160)
    for count in (20, 10):
        before = scheme.iterations
        received.clear()
        for _ in range(count):
            scheme.step(np.inf)
    own = scheme.space.owned, len(scheme._solver._fetch.rows), sum(received) / 1e4
    everyone = world().gather(own)
    if everyone:
        row(world().size, (scheme.iterations - before) / 10, *map(max, zip(*everyone)))


if __name__ == "__main__":
    if sys.argv[1:] == ["--rank"]:
        one_rank()
    else:
        run_parts({"startup": startup, "bandwidth": bandwidth, "communication": communication})
