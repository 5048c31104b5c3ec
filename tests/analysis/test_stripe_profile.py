"""The options of a stripe's profile, on shapes whose extremes are known."""

import numpy as np
import pytest

from apm_fem.analysis.lattice_samples import sampled_profile
from apm_fem.analysis.pattern import LatticeViewer
from apm_fem.analysis.stripe_profile import StripeProfile
from apm_fem.domain.lattice import Lattice


def test_fourier_extremes_lie_between_the_points():
    wave = 3 + np.cos(2 * np.pi * (np.arange(8) + 0.5) / 8)
    assert StripeProfile(wave).extremes[1] == pytest.approx(3 + np.cos(np.pi / 8))
    assert StripeProfile(wave, fourier=True).extremes == pytest.approx((2, 4))


def test_a_wall_layer_is_not_taken_for_the_liquid():
    y = np.arange(90)
    order = 4.0 * (abs(y - 30) < 10)
    profile = StripeProfile(1 + order + 20 * (y > 87), order, wall_layers=True)
    assert profile.extremes == profile.plateaus == (1, 5)
    assert StripeProfile(profile.density).extremes == (1, 21)


@pytest.mark.parametrize("state", [0, 2])
def test_a_band_as_sampled_is_centred_and_averaged_over_five_of_80_sites(state):
    nodes = Lattice(80, 10).nodes
    densities = np.full((nodes.count, 4), 0.25)
    densities[:, state] += 2 + 2 * np.cos(2 * np.pi * (nodes.positions[:, 0] - 17.3) / 80)
    amplitude = 2 * np.cos(2 * np.pi * np.arange(-2, 3) / 80).mean()
    profile = sampled_profile(LatticeViewer(nodes).pattern(densities))
    assert profile.extremes == pytest.approx((3 - amplitude, 3 + amplitude), abs=1e-6)
