"""The C kernels give a general system's flip term as NumPy does."""

import numpy as np
import pytest
import systems

from apm_fem import System
from apm_fem.fem.kernels.flips import NodalFlips
from apm_fem.model.system_model import SystemModel


@pytest.mark.parametrize(
    ("make", "law", "greatest"),
    [
        (systems.two_species, "poisson", 100),
        (systems.two_species, "mean-field", 100),
        (lambda: systems.two_species(finish=np.tanh), "poisson", 2),
        (systems.two_species_equations, "poisson", 10),
        (systems.resting, "poisson", 50),
        (systems.clock, "poisson", 5),
    ],
)
def test_flip_term(make, law, greatest):
    model = SystemModel(make(), law, gamma=0.7)
    scales = np.geomspace(0.1, greatest, 12)[:, None]
    densities = scales * np.random.default_rng(0).uniform(0.2, 1, (12, model.q))
    densities[3, 0] = -1e-3
    NodalFlips(model)(densities, found := np.empty_like(densities))
    assert found / scales == pytest.approx(model.flip_term(densities) / scales, abs=1e-11)


def test_the_fastest_node_is_found_whichever_mode_is_fast():
    weights = np.cos(np.pi * (np.arange(8) + 0.5) * 7 / 8)

    def reaction(rho):
        mode = sum(weight * x for weight, x in zip(weights, rho.values()))
        total = sum(rho.values())  # The other modes are slow, and fastest at the densest node.
        slow = {name: 0.01 * total * (total / 8 - x) for name, x in rho.items()}
        return {name: slow[name] - weight * mode**3 for weight, name in zip(weights, rho)}

    model = SystemModel(System(dict.fromkeys("abcdefgh", (1, 1, 1, 1)), reaction=reaction))
    densities = np.array([[1.0] * 8, 2 + weights / 2, [4.0] * 8])
    assert NodalFlips(model).fastest_rate(densities) == pytest.approx(48.16, rel=1e-5)


def test_beyond_the_limits_there_is_no_number(capfd):
    for system in systems.two_species(), systems.two_species(finish=np.tanh):
        NodalFlips(SystemModel(system))(np.full((2, 4), 200.0), found := np.empty((2, 4)))
        assert np.isnan(found).all()
    assert capfd.readouterr().err.count("mean-field") == 1
