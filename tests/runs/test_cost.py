"""What takes longer than a minute says so before it starts."""

import pytest

import apm_fem
from apm_fem.runs import driver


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
