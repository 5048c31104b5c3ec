"""Measure set-up, memory and communication on several ranks, and a large run, in about ten minutes.

python benchmarks/parallel.py [setup] [memory] [communication] [large] [FOLDER]

FOLDER is a checkout of an earlier commit, whose set-up is then timed too. `large` needs 6 GB.
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from measuring import row, run_parts, scheme_of, table

HERE = Path(__file__).resolve()
SQUARE = {"L": 400, "N": 800}
FEW_STEPS = {"tmax": 0.6, "out": "run"}
SIZED = {
    "square, N = 800": SQUARE,
    "rhombus, q = 6, accurate, degree 3, N = 160": {"q": 6, "beta": 0.65, "L": 240, "N": 160}
    | {"scheme": "accurate", "degree": 3, "tmax": 0.01},
    "obstacle, N = 80, subdivided 3 times": {"L": 320, "N": 80, "subdivide": 3}
    | {"obstacle": [160, 160, 20], "init": "gas"},
}


def on_ranks(ranks, task, folder=None, checkout=HERE.parents[1], **settings):
    """Return what each rank's call of `task` returns, in a new job."""
    from apm_fem.launch.mpiexec import job_environment, mpiexec

    words = [mpiexec(), "-n", str(ranks), sys.executable, HERE, "--rank", task.__name__]
    with tempfile.TemporaryDirectory() as scratch:
        done = subprocess.run(
            [*words, json.dumps(settings)],
            cwd=folder or scratch,
            env=job_environment() | {"PYTHONPATH": str(checkout)},
            capture_output=True,
            text=True,
        )
    if done.returncode:
        raise SystemExit(done.stderr)
    return json.loads(done.stdout)


def until_first_step(**settings):
    """Return the seconds of the imports, and of all that follows until the first step."""
    started = time.perf_counter()
    import apm_fem.runs.commands
    import apm_fem.runs.equations.solver
    from apm_fem.fem.schemes.paper import PaperScheme
    from apm_fem.launch.communicators import world

    step, times = PaperScheme.step, []

    def timed(scheme, toward):
        world().barrier()
        times.append(time.perf_counter())
        step(scheme, toward)

    PaperScheme.step = timed
    world().barrier()
    imported = time.perf_counter()
    apm_fem.run(**settings, tmax=0.01, quiet=True)
    return imported - started, times[0] - imported


def peak_of(resumed=False, stop_after=None, **settings):
    """Return the summary of a run, with this process's greatest resident memory in MB."""
    import apm_fem
    from apm_fem.fem.schemes.paper import PaperScheme

    command = (lambda **x: apm_fem.resume(x.pop("out"), **x)) if resumed else apm_fem.run
    step = PaperScheme.step

    def signalled(scheme, toward):
        step(scheme, toward)
        if scheme.integrator.steps == stop_after:
            os.kill(os.getpid(), signal.SIGTERM)

    PaperScheme.step = signalled
    try:
        summary = command(**settings, quiet=True).summary
    except apm_fem.Interrupted as stop:
        summary = stop.summary
    lines = Path("/proc/self/status").read_text().splitlines()
    return summary | {"peak": next(int(x.split()[1]) for x in lines if "VmHWM" in x) * 1.024e-3}


def traffic(**settings):
    """Return iterations per step, owned and ghost nodes, and kB received per step, for steps 21-30."""
    from apm_fem.fem.exchange import GhostScatter

    received, fetch = [], GhostScatter.from_vector

    def counting(ghost_scatter, vector):
        received.append(ghost_scatter.rows.nbytes)
        return fetch(ghost_scatter, vector)

    GhostScatter.from_vector = counting
    scheme = scheme_of(**settings)
    for count in (20, 10):
        before = scheme.iterations
        received.clear()
        for _ in range(count):
            scheme.step(float("inf"))
    overlap = len(scheme._solver._fetch.rows)
    return (scheme.iterations - before) / 10, scheme.space.owned, overlap, sum(received) / 1e4


def setup(earlier):
    table(
        "Set-up at q = 4, N = 800: mesh, start, matrices, mesh files, checkpoint and first frame "
        "(least of 4 alternating rounds)",
        *["code", "ranks", "seconds", "gain on the row above", "imports before that, seconds"],
    )
    rows = [("earlier", path, 1) for path in earlier]
    rows += [("this", HERE.parents[1], ranks) for ranks in (1, 2)]
    rounds = [
        [on_ranks(ranks, until_first_step, None, path, **SQUARE)[0] for _, path, ranks in rows]
        for _ in range(4)
    ]
    above = None
    for (name, _, ranks), times in zip(rows, zip(*rounds)):
        imports, own = map(min, zip(*times))
        row(name, ranks, own, above / own if above else "", imports)
        above = own


def memory():
    table(
        "Peak memory of a short run, in MB. The fixed cost is the same ranks' peak on a tiny mesh",
        *[
            "case",
            "ranks",
            "least",
            "most",
            "ratio",
            "fixed, each",
            "sum less fixed",
            "of one rank's",
        ],
    )
    for name, settings in SIZED.items():
        tiny = settings | {"N": 16, "subdivide": 0}
        on_ranks(1, peak_of, **FEW_STEPS | tiny)  # so that no compiler counts
        alone = None
        for ranks in (1, 6, 16):
            fixed, peaks = (
                [each["peak"] for each in on_ranks(ranks, peak_of, **FEW_STEPS | sized)]
                for sized in (tiny, settings)
            )
            least, most, net = min(peaks), max(peaks), sum(peaks) - sum(fixed)
            alone = alone or net
            sizes = round(least), round(most), most / least, round(sum(fixed) / ranks), round(net)
            row(name, ranks, *sizes, net / alone)


def communication():
    table(
        "The paper's step at q = 4, L = 80, N = 160, over steps 21 to 30, on oversubscribed ranks",
        *["ranks", "iterations per step", "most nodes on a rank", "most overlap nodes"],
        "most kB received per step",
    )
    for ranks in (1, 2, 4, 8, 16):
        row(ranks, *map(max, zip(*on_ranks(ranks, traffic, L=80, N=160))))


def large():
    table(
        "q = 4, L = 800, N = 1600, stopped by a signal after three steps and resumed for two more",
        *["ranks", "unknowns", "stop reason", "steps", "mass drift", "peak MB of each rank"],
    )
    legs = {2: {"L": 800, "N": 1600, "tmax": 1, "stop_after": 3}, 3: {"resumed": True}}
    with tempfile.TemporaryDirectory() as folder:
        for ranks, settings in legs.items():
            each = on_ranks(ranks, peak_of, folder, out="run", **settings)
            facts = (each[0][name] for name in ("unknowns", "stop_reason", "steps", "mass_drift"))
            row(ranks, *facts, ", ".join(str(round(one["peak"])) for one in each))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--rank"]:
        result = globals()[sys.argv[2]](**json.loads(sys.argv[3]))
        from apm_fem.launch.communicators import world

        if everyone := world().gather(result):
            print(json.dumps(everyone))
    else:
        folders = [word for word in sys.argv[1:] if Path(word, "apm_fem").is_dir()]
        sys.argv = [word for word in sys.argv if word not in folders]
        parts = {"setup": lambda: setup(list(map(os.path.abspath, folders))), "memory": memory}
        run_parts(parts | {"communication": communication, "large": large})
