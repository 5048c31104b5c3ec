"""Speed, accuracy and scaling of the paper's step. About five minutes on an idle machine.

python benchmarks/paper_step.py [speed] [peer] [ranks] [size]
"""

import dataclasses
import shutil
import subprocess
import tempfile
from pathlib import Path
from statistics import median

from measuring import command, row, run_parts, scheme_of, seconds, table

from apm_fem.cases.equations import Case
from apm_fem.domain.shares.sampling import sampler
from apm_fem.runs.equations.discretisation import make_scheme

import numpy as np  # isort: skip  (after apm_fem, which sets the thread count)

Q6 = {"q": 6, "beta": 0.65, "rho0": 1.5}


def moving_band(dt=0.2, **settings):
    """The case, and its scheme after 250 steps."""
    case, scheme = Case(dt=dt, **settings), scheme_of(dt=dt, **settings)
    advance(scheme, 250)
    return case, scheme


def advance(scheme, steps):
    for _ in range(steps):
        scheme.step(toward=np.inf)


def twin(scheme, case, **changes):
    case, clock = case.changed(**changes), dataclasses.replace(scheme.clock)
    return make_scheme(case, scheme.space, clock, scheme.densities, scheme.previous, print)


def per_step(scheme, steps):
    return 1e3 * seconds(lambda: advance(scheme, steps)) / steps


def speed():
    table(
        "One step of a moving band, L = 50, N = 100, one core (medians of 5 alternating rounds)",
        *["case", "plain ms", "tuned ms", "ratio", "plain iterations", "tuned iterations"],
        "difference from rtol 1e-13 after 1,000 steps",
    )
    for name, settings in [("q = 4", {}), ("q = 6", Q6)]:
        for unstructured in (False, True):
            case, warm = moving_band(unstructured=unstructured, **settings)
            tuned, plain = twin(warm, case), twin(warm, case, assembled=True)
            tight = twin(warm, case, rtol=1e-13)
            rounds = [(per_step(plain, 8), per_step(tuned, 200)) for _ in range(5)]
            plain_ms, tuned_ms = map(median, zip(*rounds))
            advance(tight, 1000)
            row(
                name + ", unstructured" * unstructured,
                *[plain_ms, tuned_ms, plain_ms / tuned_ms],
                *[plain.iterations / 40, tuned.iterations / 1000],
                float(np.abs(tuned.densities - tight.densities).max()),
            )


def peer(steps=100):
    program = shutil.which("FreeFem++-nw") or shutil.which("FreeFem++")
    if program is None:
        print("\nFreeFem++ is not installed, so there is no peer.")
        return
    case, scheme = moving_band()
    with tempfile.TemporaryDirectory() as folder:
        start = np.hstack([scheme.space.positions, scheme.densities])
        header = f"{case.L} {case.N} {steps}"
        np.savetxt(Path(folder, "initial.txt"), start, header=header, comments="")
        script = Path(__file__).resolve().with_name("peer.edp")
        subprocess.run([program, "-v", "0", script], cwd=folder, check=True, capture_output=True)
        lines = Path(folder, "final.txt").read_text().splitlines()
    theirs, their_ms = np.loadtxt(lines), 1e3 * float(lines[0][1:]) / steps
    our_ms = per_step(scheme, steps)
    ours = sampler(scheme.space, theirs[:, :2])(scheme.densities)
    table("FreeFem++ (peer.edp), q = 4", "peer ms", "tuned ms", "ratio", "greatest difference")
    row(their_ms, our_ms, their_ms / our_ms, float(np.abs(ours - theirs[:, 2:]).max()))


def timed_run(N, tmax, *flags):
    result = command("run", "--L", N / 2, "--N", N, "--tmax", tmax, "--every", tmax, *flags)
    return result | {"ms": 1e3 * result["seconds_stepping"] / result["steps"]}


def ranks():
    table(
        "`apm-fem run` at N = 300, observers included (least of 5 alternating rounds)",
        *["L", "1 rank ms", "2 ranks ms", "speed-up"],
    )
    for L in (150, 50):
        rounds = [
            [timed_run(300, 30, "--L", L, "--ranks", count)["ms"] for count in (1, 2)]
            for _ in range(5)
        ]
        one, two = map(min, zip(*rounds))
        row(L, one, two, one / two)


def size():
    table(
        "`apm-fem run` at the cell size 0.5, one rank, observers included",
        *["N", "ms per step", "ns per step and unknown", "peak GB"],
        "bytes per unknown, above a run at N = 10",
    )
    floor = timed_run(10, 2)["peak_bytes"]
    for N, tmax in [(100, 100), (320, 100), (1000, 20)]:
        result = timed_run(N, tmax)
        unknowns, peak = result["unknowns"], result["peak_bytes"]
        row(N, result["ms"], 1e6 * result["ms"] / unknowns, peak / 1e9, (peak - floor) / unknowns)


if __name__ == "__main__":
    run_parts({"speed": speed, "peer": peer, "ranks": ranks, "size": size})
