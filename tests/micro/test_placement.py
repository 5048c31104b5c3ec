"""Initial counts under a hard core."""

import numpy as np
import pytest
from micro.master_equation import SIGNIFICANCE, p_values
from scipy import stats

from apm_fem import InputError
from apm_fem.micro.replica import place_particles, with_particles

PROFILE = np.outer([0, 0.05, 0.3, 0.5, 0.6, 0.55, 1, 1], [0.7, 0.3, 0])


def draws(densities, particles, capacity, count=1500):
    found = np.array(
        [place_particles(densities, particles, (0, n), capacity)["counts"] for n in range(count)]
    )
    assert (found.sum(axis=(1, 2)) == particles).all()
    assert found.min() >= 0 and found.sum(axis=2).max() <= capacity
    return found


def assert_means(found, expected):
    errors = found.std(axis=0) / len(found) ** 0.5
    assert (np.abs(found.mean(axis=0) - expected) <= 4 * errors + 1e-12).all()


@pytest.mark.parametrize(("scale", "capacity"), [(1, 1), (3, 3), (2, 5), (2, 10**9)])
def test_mean_counts_are_the_densities(scale, capacity):
    assert_means(draws(scale * PROFILE, 4 * scale, capacity), scale * PROFILE)


def test_what_a_site_has_no_room_for_goes_to_the_others_in_proportion():
    densities = np.array([[10, 0], [1.9, 0], [0.25, 0.25], [0, 1.0], [0, 0]])
    assert_means(draws(densities, 6, 2), [[2, 0], [2, 0], [1 / 3, 1 / 3], [0, 4 / 3], [0, 0]])


def test_a_uniform_start_takes_slots_at_random():
    seen = np.bincount(draws(np.ones((5, 2)), 7, 3).sum(axis=2)[:, 0])
    assert p_values(seen, stats.hypergeom.pmf(range(4), 15, 3, 7)) > SIGNIFICANCE
    assert p_values(seen, stats.poisson.pmf(range(4), 7 / 5)) < SIGNIFICANCE


def test_a_lattice_can_be_filled_but_not_overfilled():
    assert (draws(PROFILE, 21, 3, count=5).sum(axis=2)[:, 1:] == 3).all()
    with pytest.raises(InputError, match=r"22 particles do not fit.* room for 21"):
        place_particles(PROFILE, 22, (0, 0), 3)


@pytest.mark.parametrize(("capacity", "density"), [(np.inf, 1), (np.inf, 5), (6, 1), (6, 5)])
def test_an_ideal_gas_stays_one_when_its_density_changes(capacity, density):
    gas = place_particles(np.ones((20_000, 4)), 60_000, (0, 0), capacity)["counts"]
    totals = with_particles(gas, 20_000 * density, (1, 0), capacity).sum(axis=1)
    assert totals.mean() == density and totals.max() <= capacity
    assert totals.var() == pytest.approx(density * (1 - density / capacity), rel=0.04)
