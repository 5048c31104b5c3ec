"""Results outside a law's range come with a warning, and noise is not reported as a result."""

import pickle
import warnings

import numpy as np
import pytest
from support import run

from apm_fem import FlipLaw, Model, theory
from apm_fem.model.validity import model_warnings


class LargeTerms(FlipLaw):
    """K = -r / rho - M^2 never orders, but is computed from terms that cancel."""

    def coupling(self, own, other, total):
        large = 1e7 * (own + other)
        return large / total - 1e7 - self.r / total - ((own - other) / total) ** 2


def topics(model, density):
    return list(model_warnings(model, density, density, with_field=False))


def test_order_above_one_is_warned_of_from_the_density_at_which_it_begins():
    # At q = 4 and beta = 1, the paper's K at M = 1 is 1/3 - 1/rho.
    model = Model(4, 1.0, 0.5)
    below, above = (theory.summary(model, rho0) for rho0 in (2.99, 3.01))
    assert below["M"] < 1 < above["M"]
    assert below["warnings"] == []
    assert "beyond M = 1" in above["warnings"][0]
    assert topics(Model(4, 12, 0.5, flip_law="exponential"), 5) == []


def test_a_spinodal_outside_the_range_is_warned_of_at_any_rho0():
    assert "beyond M = 1" in theory.summary(Model(4, 1.4, 0.5), 0.01)["warnings"][0]


def test_public_functions_warn_at_the_callers_line():
    with pytest.warns(UserWarning, match="beyond M = 1") as caught:
        theory.magnetisation(Model(4, 1.2, 0.5), rho0=5)
        theory.liquid_spinodal(Model(4, 1.4, 0.5), "parallel")
    assert [warning.filename for warning in caught] == [__file__] * 2
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert pickle.loads(pickle.dumps(theory.magnetisation))(Model(4, 0.75, 0.5), 5) < 1


@pytest.mark.parametrize(
    ("beta", "settings", "is_outside"),
    [
        (0.75, {"flip_law": "poisson", "max_occupancy": 1}, True),
        (0.75, {"flip_law": "poisson", "repulsion": 0.2}, True),
        (0.75, {"flip_law": "poisson", "max_occupancy": 1000}, False),
        (0.0, {"flip_law": "poisson", "max_occupancy": 1}, False),
        (1.5, {"flip_law": "exponential", "max_occupancy": 1}, True),
        (1.5, {"flip_law": "exponential", "max_occupancy": 6}, False),
        (0.0, {"r": 0, "max_occupancy": 1}, False),
    ],
)
def test_laws_that_ignore_the_core(beta, settings, is_outside):
    assert topics(Model(4, beta, 0, **settings), 0.8) == ["core"] * is_outside


def test_a_run_warns_too():
    result = run(flip_law="poisson", max_occupancy=3, L=4, N=4, tmax=0.1, init="gas")
    assert any("Poisson counts" in text for text in result.summary["warnings"])


def test_the_error_of_a_table_is_no_gas_spinodal():
    """At 2 beta J = 1 the gas's ordering rate tends to 0 from below as the density grows."""
    with pytest.raises(theory.DoesNotExist, match="stable at every density"):
        theory.gas_spinodal(Model(2, 0.5, 0.5, flip_law="poisson"))
    with pytest.raises(theory.DoesNotExist, match="stable at every density"):
        theory.gas_spinodal(Model(4, 0.5, 0.5, flip_law="poisson"))


def test_the_rounding_of_a_users_law_is_no_onset():
    for onset in (theory.gas_spinodal, theory.rho_star):
        with pytest.raises(theory.DoesNotExist):
            onset(Model(2, 0.75, 0.5, flip_law=LargeTerms))


@pytest.mark.parametrize("law", ["exponential", "sinh"])
def test_a_saturated_liquid_has_no_spinodal_from_rounding(law):
    """Without transverse diffusion, lambda_perp is of the order of exp(-8 beta) at high density."""
    model = Model(4, 5, 3, flip_law=law, r=1)
    with pytest.raises(theory.DoesNotExist, match="0 to within rounding"):
        theory.liquid_spinodal(model, "perp")
    assert theory.lambda_perp(model, 100) == 0
    assert theory.lambda_parallel(model, 100) == pytest.approx(-2)


def test_full_order_is_found_where_the_law_saturates():
    model = Model(4, 12, 1, flip_law="exponential")
    M = np.array([theory.magnetisation(model, rho0) for rho0 in np.geomspace(0.1, 1e3, 20)])
    assert ((M > 1 - 1e-14) & (M <= 1)).all()


def test_slow_flips_are_not_taken_for_rounding():
    assert theory.summary(Model(4, 0.75, 0, gamma=1e-15), 1.0)["gas_stable"]
