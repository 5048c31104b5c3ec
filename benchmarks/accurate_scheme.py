"""Measure error against solve time on the smooth transient of tests/data, in about five minutes.

python benchmarks/accurate_scheme.py [ours] [pypde] [dedalus] [ts]

`pypde` needs `pip install py-pde`. `dedalus` needs a Python that has it, named in DEDALUS_PYTHON: it
builds with Debian's libfftw3-dev, libfftw3-mpi-dev and libopenmpi-dev. Times include meshing and
set-up, but not imports; our compiled kernels come from the cache. `ours` takes the least of three.
"""

import importlib.util
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from measuring import row, run_parts, scheme_of, seconds, table

from apm_fem import Model
from apm_fem.fem.backend import PETSc
from apm_fem.fem.kernels.flips import NodalFlips
from apm_fem.fem.schemes.stage_solvers import CirculantTransport
from apm_fem.fem.space import sampler

import fourier  # isort: skip  (after apm_fem, which sets the thread count)
import numpy as np  # isort: skip

MODEL, L, TMAX = Model(4, 0.75, 0.5), 50, 100
REFERENCE = np.loadtxt(
    Path(__file__).parents[1] / "tests/data/smooth_q4/final.csv", delimiter=",", skiprows=1
)
POINTS = REFERENCE[:, :2]


def start(x, y):
    X, Y = 2 * np.pi * x / L, 2 * np.pi * y / L
    rho, m = 1.33 + 0.5 * np.cos(X) + 0.2 * np.cos(X) * np.sin(Y), 0.35 * (1 + np.cos(X))
    return np.array([(rho - m) / 4 + m * (state == 0) for state in range(4)])


def error(density):
    return float(np.linalg.norm(density - REFERENCE[:, 2]) / np.linalg.norm(REFERENCE[:, 2]))


def prepared(**settings):
    return scheme_of(scheme="accurate", init=start, **settings)


def finite_elements(degree, N, tol):
    scheme = prepared(degree=degree, N=N, tol=tol)
    while scheme.t < TMAX:
        scheme.step(TMAX)
    return lambda: sampler(scheme.space, POINTS)(scheme.densities).sum(axis=1)


def spectral(N, steps):
    density = fourier.solve(MODEL, start, L, N, TMAX, steps)
    return lambda: fourier.interpolate(density, L, POINTS)


def ours():
    """Compare the solvers at the cheapest settings found for errors of 1e-3, 1e-4 and about 1e-5."""
    entries = [
        ("degree 4, N = 12, tol 1e-3", finite_elements, (4, 12, 1e-3)),
        ("Fourier 32^2, 250 steps", spectral, (32, 250)),
        ("degree 4, N = 16, tol 4e-4", finite_elements, (4, 16, 4e-4)),
        ("Fourier 44^2, 290 steps", spectral, (44, 290)),
        ("degree 4, N = 26, tol 5e-6", finite_elements, (4, 26, 5e-6)),
        ("Fourier 56^2, 520 steps", spectral, (56, 520)),
    ]
    times, results = {name: [] for name, *_ in entries}, {}
    for _ in range(3):
        for name, solver, arguments in entries:
            begin = time.perf_counter()
            results[name] = solver(*arguments)
            times[name].append(time.perf_counter() - begin)
    table(
        "The accurate scheme and Fourier ETDRK4, one core", "solver", "relative L2 error", "seconds"
    )
    for name, result in results.items():
        row(name, error(result()), min(times[name]))


def pypde():
    if importlib.util.find_spec("pde") is None:
        print("\npy-pde is not installed.")
        return
    import numba
    import pde

    class Potts(pde.PDEBase):
        """This PDE uses py-pde's own operators and stepper, and one compiled loop for the flips."""

        def evolution_rate(self, state, t=0):
            raise NotImplementedError("only the compiled form is used")

        def make_evolution_rate(self, state, backend):
            dx, dy, dxx, dyy = (
                state.grid.make_operator(name, "periodic", backend=backend)
                for name in ("d_dx", "d_dy", "d2_dx2", "d2_dy2")
            )
            tensors, v, alpha = MODEL.diffusion_tensors, MODEL.velocities, MODEL.flips.alpha

            @numba.njit
            def rate(rho, t=0):
                out = np.empty_like(rho)
                for s in range(4):
                    drift = v[s, 1] * dy(rho[s]) if s % 2 else v[s, 0] * dx(rho[s])
                    out[s] = tensors[s, 0, 0] * dxx(rho[s]) + tensors[s, 1, 1] * dyy(rho[s]) - drift
                for i in range(rho.shape[1]):
                    for j in range(rho.shape[2]):
                        inverse = 1 / (rho[0, i, j] + rho[1, i, j] + rho[2, i, j] + rho[3, i, j])
                        for s in range(4):
                            for u in range(s):
                                a, b = rho[s, i, j], rho[u, i, j]
                                K = (
                                    (3 * (a + b) - 1) * inverse
                                    - 1
                                    - alpha * ((a - b) * inverse) ** 2
                                )
                                out[s, i, j] += K * (a - b)
                                out[u, i, j] -= K * (a - b)
                return out

            return rate

    table(
        "py-pde (central differences, its numba backend), one core",
        *["solver", "relative L2 error", "seconds", "with compilation"],
    )
    for N, scheme, dt in [
        (128, "runge-kutta", 0.04),
        (192, "runge-kutta", 0.02),
    ]:
        grid = pde.CartesianGrid([[0, L]] * 2, N, periodic=True)
        fields = start(*np.moveaxis(grid.cell_coords, -1, 0))
        state = pde.FieldCollection([pde.ScalarField(grid, field) for field in fields])
        begin = time.perf_counter()
        solver = pde.solvers.base.SolverBase.from_name(
            scheme, Potts(), backend="numba", adaptive=False
        )
        stepper = solver.make_stepper(state, dt)
        stepper(state.copy(), 0.0, dt)
        compiled = time.perf_counter()
        stepper(state, 0.0, float(TMAX))
        end = time.perf_counter()
        density = fourier.interpolate(state.data.sum(axis=0), L, POINTS, offset=L / N / 2)
        row(f"{N}^2, {scheme}, dt = {dt}", error(density), end - compiled, end - begin)


def dedalus():
    python = os.environ.get("DEDALUS_PYTHON", sys.executable)
    if subprocess.run([python, "-c", "import dedalus"], capture_output=True).returncode:
        print("\nDedalus is not installed.")
        return
    table("Dedalus, one core", "solver", "relative L2 error", "seconds")
    script = Path(__file__).with_name("dedalus_peer.py")
    for N, stepper, steps in [(48, "SBDF3", 1600), (48, "RK443", 400)]:
        with tempfile.TemporaryDirectory() as folder:
            words = [python, script, str(N), stepper, str(steps), path := Path(folder, "rho.npy")]
            alone = {"PATH": os.defpath, "HOME": folder, "OMP_NUM_THREADS": "1"}
            printed = subprocess.run(words, env=alone, check=True, capture_output=True).stdout
            density = fourier.interpolate(np.load(path), L, POINTS)
        row(f"{N}^2, {stepper}, {steps} steps", error(density), float(printed.split()[-1]))


class Arkimex:
    """An `Arkimex` runs PETSc's TS with our tableau and our kernels."""

    def __init__(self, scheme, dt):
        self._transport = CirculantTransport.of(scheme.model, scheme.space)
        self._flips = NodalFlips(scheme.model)
        self._shape = scheme.densities.shape
        self._of_mass = CirculantTransport.of(scheme.model, scheme.space)
        self._slope = np.zeros(self._shape)
        self.u = PETSc.Vec().createWithArray(scheme.densities.ravel().copy())
        jacobian = PETSc.Mat().createPython((self.u.sizes,) * 2, self)
        jacobian.setUp()
        self.ts = ts = PETSc.TS().create()
        ts.setType("arkimex")
        ts.setARKIMEXType("4")
        ts.setProblemType(ts.ProblemType.LINEAR)
        ts.setIFunction(self.implicit_part, self.u.duplicate())
        ts.setIJacobian(self.note_shift, jacobian)
        ts.setRHSFunction(self.explicit_part, self.u.duplicate())
        ts.getKSP().setType("preonly")
        ts.getKSP().pc.setType("python")
        ts.getKSP().pc.setPythonContext(self)
        ts.setTimeStep(dt)
        ts.setMaxTime(TMAX)
        ts.setExactFinalTime(ts.ExactFinalTime.STEPOVER)
        PETSc.Options()["ts_adapt_type"] = "none"
        ts.setFromOptions()

    def implicit_part(self, _, t, u, rate, out):
        # TS takes the explicit part as d rho / dt, so this part needs a mass solve in each call.
        self._of_mass.solve(u.array_r.reshape(self._shape), 0, self._slope)
        out.array_w[:] = rate.array_r - self._slope.ravel()

    def explicit_part(self, _, t, u, out):
        self._flips(u.array_r.reshape(self._shape), out.array_w)

    def note_shift(self, _, t, u, rate, sigma, *matrices):
        self._shift = 1 / sigma

    def apply(self, _, x, y):
        base, slope = self._shift * x.array_r.reshape(self._shape), np.zeros(self._shape)
        self._transport.solve(base, self._shift, slope)
        y.array_w[:] = (base + self._shift * slope).ravel()


def ts(dt=0.4):
    def own():
        while scheme.t < TMAX:
            scheme.step(TMAX)

    rounds = []
    for _ in range(3):
        scheme = prepared(degree=4, N=16, dt=dt, rtol=2e-6)
        library = Arkimex(scheme, dt)
        rounds.append((seconds(own), seconds(lambda: library.ts.solve(library.u))))  # noqa: B023
    table(
        f"Our stage loop and PETSc's ARKIMEX on the same kernels, degree 4, N = 16, dt = {dt}",
        *["ours s", "TS s", "greatest difference"],
    )
    row(*map(min, zip(*rounds)), float(np.abs(library.u.array - scheme.densities.ravel()).max()))


if __name__ == "__main__":
    run_parts({"ours": ours, "pypde": pypde, "dedalus": dedalus, "ts": ts})
