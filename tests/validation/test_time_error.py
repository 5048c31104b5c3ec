"""A run's `time_error` lies within a factor of three of the error that its step really causes."""

import numpy as np
import pytest
from support import run

pytestmark = pytest.mark.validation

BAND = {"epsilon": 0.5, "init": "band", "L": 50, "N": 100, "Ly": 1.5, "Ny": 3}
LANE = {"epsilon": 2.5, "init": "lane", "L": 1.5, "N": 3, "Ly": 50, "Ny": 100}
ISING = {"q": 2, "epsilon": 0, "L": 100, "N": 200, "Ly": 1.5, "Ny": 3}
BUBBLE = {"epsilon": 1, "init": "bubble", "L": 16, "N": 20}
ACCURATE = {"scheme": "accurate", "tol": 1e-5}
# The two schemes integrate the flips differently in space. Where that outweighs the time step's
# error, the reference is the paper's scheme with a sixteenth of the step.
SHORT_STEP = {"dt": 0.0125, "rtol": 1e-10}

CASES = {
    "the paper's band": (BAND | {"tmax": 1000}, ACCURATE),
    "the paper's lane": (LANE | {"tmax": 300}, SHORT_STEP),
    "a young band": (BAND | {"tmax": 50}, ACCURATE),
    "a faster band": (BAND | {"epsilon": 1.5, "tmax": 500}, ACCURATE),
    "a band on an irregular mesh": (BAND | {"unstructured": True, "tmax": 200}, ACCURATE),
    "a band with a hard core": (BAND | {"epsilon": 1, "max_occupancy": 6, "tmax": 200}, ACCURATE),
    "an Ising band at v = 3": (ISING | {"velocity": 3, "rho0": 2.3, "tmax": 600}, ACCURATE),
    "an Ising band at v = 8": (ISING | {"velocity": 8, "rho0": 2.5, "tmax": 300}, ACCURATE),
    "a wave that fades in a liquid": (BAND | {"epsilon": 1, "rho0": 3, "tmax": 200}, ACCURATE),
    "a bubble": (BUBBLE | {"tmax": 10}, SHORT_STEP),
    "a bubble in a closed box": (BUBBLE | {"walls": "all", "tmax": 10}, SHORT_STEP),
    "a band in a channel": (BAND | {"walls": "y", "Ly": 3, "Ny": 4, "tmax": 60}, SHORT_STEP),
    "adaptive steps": (BAND | {"scheme": "accurate", "tol": 1e-3, "tmax": 100}, {"tol": 1e-7}),
    "fixed accurate steps": (
        BAND | {"scheme": "accurate", "dt": 0.25, "tmax": 100},
        {"dt": 0.05},
    ),
}


def true_error(result, reference):
    """Return the relative rms difference, and for stripes the least one over all shifts."""
    if reference.summary["pattern"] not in ("band", "lane"):
        # Nodes crowd at walls, so the mean is taken over points that are spread evenly.
        points = np.random.default_rng(0).random((4000, 2)) * reference.points.max(axis=0)
        own, exact = result.sample(points), reference.sample(points)
        return np.linalg.norm(own - exact) / np.linalg.norm(exact)
    own, exact = (np.fft.fft(each.profile()[1], axis=0) for each in (result, reference))
    waves, best = np.fft.fftfreq(len(own), 1 / len(own)), 0.0
    for width in (0.5, 1e-3, 2e-6):
        shifts = best + np.linspace(-width, width, 1001)
        moved = own * np.exp(2j * np.pi * np.outer(shifts, waves))[..., None]
        misfits = np.linalg.norm(moved - exact, axis=(1, 2))
        best = shifts[misfits.argmin()]
    return misfits.min() / np.linalg.norm(exact)


@pytest.mark.parametrize("name", CASES)
def test_time_error_is_near_the_true_error(name, request):
    if name == "a bubble in a closed box":
        reason = "The estimate is 0.31 of the true error, since the trials see only the run's end."
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    case, finer = CASES[name]
    result = run(**case)
    estimate, true = result.summary["time_error"], true_error(result, run(**case | finer))
    print(f"\n{name}: time_error {estimate:.3g}, true {true:.3g}, ratio {estimate / true:.2f}")
    assert true / 3 < estimate < 3 * true
