"""What takes longer than a minute says so before it starts."""

import pytest
import systems

import apm_fem
from apm_fem.cases.solvers import Case, LatticeCase
from apm_fem.runs import driver
from apm_fem.runs.cost import expected_seconds


@pytest.mark.parametrize(
    ("command", "settings", "said"),
    [
        (apm_fem.run, {"N": 12, "tmax": 1e6}, "will take roughly"),
        (apm_fem.run, {"N": 12, "tmax": 1e6, "until_steady": True}, "may take up to"),
        (apm_fem.mc, {"L": 12, "tmax": 1e9}, "hours"),
        (apm_fem.converge, {"N": 12, "levels": 6}, "minutes"),
        (apm_fem.run, {"N": 12, "tmax": 10}, None),
    ],
)
def test_forecast_comes_before_the_first_step(command, settings, said, capfd, monkeypatch):
    def first_step(_):
        raise SystemExit

    monkeypatch.setattr(driver.Schedule, "__iter__", first_step)
    with pytest.raises(SystemExit):
        command(**settings)
    errors = capfd.readouterr().err
    assert said in errors if said else " take " not in errors


@pytest.mark.parametrize(
    ("kind", "settings"), [(Case, {}), (LatticeCase, {}), (LatticeCase, {"algorithm": "paper"})]
)
def test_the_potts_model_costs_about_the_same_as_a_system(kind, settings):
    built_in = expected_seconds(kind(beta=0.75, **settings))
    written = expected_seconds(kind(model=systems.potts(gamma=1 / 3), **settings))
    assert built_in > 0 and written == pytest.approx(built_in, rel=0.5)


def test_fast_flips_of_a_system_cost_more():
    slow, fast = (expected_seconds(LatticeCase(model=systems.resting(), gamma=x)) for x in (1, 1e3))
    assert fast > 100 * slow > 0
