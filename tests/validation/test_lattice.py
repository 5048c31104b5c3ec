"""The paper's Sec. V."""

import numpy as np
import pytest
from support import mc

import apm_fem
from apm_fem.studies import lattice_diagram

pytestmark = pytest.mark.validation


@pytest.mark.parametrize(("q", "first", "printed"), [(4, 4.05, 4.19), (6, 2.45, 2.6)])
def test_transition_density_from_a_disordered_start(q, first, printed):
    densities, scan = first + 0.05 * np.arange(6), {"sizes": [16, 32], "tmax": 10000, "replicas": 3}
    result = apm_fem.transition(q=q, densities=densities, start="gas", quiet=True, **scan)
    found, error = result["rho_transition"], result["rho_transition_error"]
    print(found, error, result["equilibrated"])
    # The error bar must be narrow enough for the agreement to mean something.
    assert abs(found - printed) < 2 * error < 0.12
    small, large = ([row for row in result["points"] if row["L"] == L] for L in scan["sizes"])
    # The order of a gas falls with the size, whereas a liquid keeps it and has the cumulant 2/3.
    assert large[0]["m_max"] < 0.75 * small[0]["m_max"]
    assert large[-1]["m_max"] > 0.9 * small[-1]["m_max"]
    assert large[-1]["binder"] == pytest.approx(2 / 3, abs=0.02)


@pytest.mark.parametrize(("q", "below", "above"), [(4, 4.10, 4.20), (6, 2.46, 2.54)])
def test_density_at_which_the_liquid_invades_the_gas(q, below, above):
    def half_ordered(x, y):
        m = 0.7 * (x % 128 < 64)
        return [(1 - m) / q + m * (s == 0) for s in range(q)]

    case = {"q": q, "beta": 0.6, "epsilon": 0, "L": 128, "Ly": 64, "tmax": 3000, "burn_in": 2500}
    ends = [mc(**case, rho0=rho0, init=half_ordered).summary["m_max"] for rho0 in (below, above)]
    assert ends[0] < 0.15 and ends[1] > 0.55


@pytest.mark.parametrize(
    ("kind", "span", "box", "densities"),
    [
        ("band", (1.5, 2), {"L": 160, "Ly": 20, "tmax": 8000}, (2.8, 3.9)),
        ("lane", (2, 2.5), {"L": 12, "Ly": 80, "tmax": 30000}, (2.7, 3.8)),
    ],
)
def test_binodals_are_those_of_other_boxes_starts_and_mean_densities(
    kind, span, box, densities, monkeypatch
):
    def without_equations(*_):
        raise apm_fem.InputError("They are not needed here.")

    monkeypatch.setattr(lattice_diagram, "matching_diagram", without_equations)
    diagram = apm_fem.phase_diagram(solver="mc", kind=kind, range=span, points=2, quiet=True)
    row = diagram["points"][0]
    assert row[f"{kind}_status"] == "binodal"
    for seed, rho0 in enumerate(densities):
        run = mc(epsilon=row["epsilon"], init=kind, rho0=rho0, seed=seed, series_every=20, **box)
        for side in ("gas", "liq"):
            value, error = row[f"{kind}_{side}"], row[f"{kind}_{side}_error"]
            other, other_error = run.summary[f"rho_{side}"], run.summary[f"rho_{side}_error"]
            assert abs(value - other) < 3 * np.hypot(error, other_error) < 0.08 * value


@pytest.mark.parametrize(
    ("q", "beta", "rho0", "epsilon", "kind"),
    [
        (4, 0.9, 2.5, 1.5, "band"),
        (4, 0.9, 2.5, 2.3, "lane"),
        (6, 0.6, 2.7, 2.5, "band"),
        (6, 0.6, 2.7, 4.5, "lane"),
    ],
)
def test_a_liquid_separates_into_the_stripe_of_its_side_of_the_reorientation(
    q, beta, rho0, epsilon, kind
):
    """The paper puts the reorientation at epsilon = 1.8 for q = 4, and at 3.5 for q = 6.

    A stripe that is put in survives on either side of it, so these runs start homogeneous.
    """
    case = {"q": q, "beta": beta, "rho0": rho0, "epsilon": epsilon, "L": 60, "init": "liquid"}
    case |= {"tmax": 1200, "burn_in": 960, "every": 1200, "series_every": 24}
    ends = [mc(**case, seed=seed).summary["pattern"] for seed in range(10, 16)]
    # A run may be undecided, but none may end in the other kind of stripe.
    assert set(ends) <= {kind, "other"} and ends.count(kind) >= 4
