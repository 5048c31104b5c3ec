import csv

import pytest
from matplotlib.image import imread
from support import cli

import apm_fem
from apm_fem import Model, theory


def test_phase_diagram(capfd):
    code, result, _ = cli(capfd, "phase-diagram", points=7, out="diagram")
    rows = {row["epsilon"]: row for row in result["points"]}
    assert code == 0
    assert [row["stable"] for row in rows.values()] == [None, *["band"] * 4, "lane", None]
    # At epsilon = 0 the flips derive from a potential, whose two minima are level at this density.
    assert result["rho_front"] == pytest.approx(18 / 13, abs=1e-7)
    long = apm_fem.stripe(epsilon=0.5, period=2000, rho0=1.4)
    assert abs(rows[0.5]["band_liq"] - long["plateau_liq"]) < rows[0.5]["band_error"] < 2e-4
    assert rows[2.5]["phi_liq_perp"] == theory.liquid_spinodal(Model(4, 0.75, 2.5), "perp")
    assert rows[3]["lane_liq"] is None
    assert "No lane at epsilon = 3" in result["notes"][0]
    with open("diagram/phase-diagram.csv") as file:
        assert len(list(csv.DictReader(file))) == 7
    assert imread("diagram/phase-diagram.png").std() > 0.05


def test_period_grows_toward_t_c_on_two_ranks():
    cold, warm = apm_fem.phase_diagram(
        plane="T", epsilon=2.5, range=(2.0, 2.35), points=2, ranks=2, quiet=True
    )["points"]
    assert warm["lane_period"] > 1.5 * cold["lane_period"]
