import numpy as np
import pytest

from apm_fem import InputError, Model
from apm_fem.model.hopping import hopping_of
from apm_fem.model.parameters import has_source, lagged_flow, rule_of
from apm_fem.model.validity import model_warnings
from apm_fem.theory.step_limit import largest_step

FIELD = np.array([0.3, 0, -0.1, 0.05])
DENSITIES = np.random.default_rng(0).uniform(0.1, 1, (6, 4))


def test_sinh_law_without_r_is_the_mean_field_of_rates_that_the_field_multiplies():
    fields = FIELD * np.arange(6)[:, None]
    potential = DENSITIES / DENSITIES.sum(axis=1, keepdims=True) + fields
    gain = np.exp(2.8 * (potential[:, :, None] - potential[:, None, :]))
    expected = (DENSITIES[:, None, :] * gain - DENSITIES[:, :, None] / gain).sum(axis=2)
    model = Model(4, 0.35, 0.5, J=2, r=0, flip_law="sinh", field=FIELD)
    assert model.flip_term(DENSITIES, fields) == pytest.approx(expected, rel=1e-12)
    assert model.flip_term(DENSITIES[1]) == pytest.approx(expected[1], rel=1e-12)


def test_sinh_law_at_infinite_temperature_is_its_limit():
    hot, limit = (Model(4, beta, 0.5, flip_law="sinh", field=FIELD) for beta in (1e-9, 0))
    assert limit.flip_term(DENSITIES) == pytest.approx(hot.flip_term(DENSITIES), abs=1e-7)


@pytest.mark.parametrize("law", ["sinh", "poisson"])
def test_lagged_parts_are_consistent_conservative_and_smooth_at_equal_densities(law):
    model = Model(2, 0.9, 0.5, gamma=0.7, flip_law=law, field=[0.2, 0])
    small = np.geomspace(1e-16, 1e-4, 30)
    contrast = np.concatenate([[0], small, -small, [-1.9, 0.3, 1.2]])
    own, other = 1 + contrast / 2, 1 - contrast / 2
    K, S = lagged_flow(model, own, other, 2.0, 0.2)
    flows = model.flip_term(np.column_stack([own, other]))[:, 0]
    assert K * contrast + S == pytest.approx(flows, abs=1e-10)
    exchanged = lagged_flow(model, other, own, 2.0, -0.2)
    assert np.array(exchanged) == pytest.approx(np.array([K, -S]), abs=1e-10)
    assert np.all(np.abs(K - K[0])[:-3] < 1e-5 + np.abs(contrast[:-3]))
    assert lagged_flow(model, own, other, 2.0)[1] == 0
    assert (has_source(model), has_source(Model(2, 0.9, 0.5, flip_law=law))) == (True, False)


def test_a_flow_law_has_the_step_limit_of_the_same_coupling_law():
    flow, coupling = (Model(4, 0.6, 0.5, r=0, flip_law=law) for law in ("sinh", "exponential"))
    assert largest_step(flow, 2.0) == pytest.approx(largest_step(coupling, 2.0), rel=1e-8)


@pytest.mark.parametrize(
    ("least", "with_field", "topics"),
    [
        (0.2, True, ["sinh prefactor", "sinh against the field"]),
        (0.2, False, ["sinh prefactor"]),
        (0.66, True, ["sinh against the field"]),
        (0.67, True, []),
    ],
)
def test_warnings_of_the_sinh_law(least, with_field, topics):
    model = Model(4, 0.75, 0.5, flip_law="sinh", field=[0.01, 0, 0, 0])
    assert list(model_warnings(model, least, 5, with_field)) == topics
    assert (model.flip_term(np.full(4, least / 4))[0] < 0) == (least < 2 / 3)
    for harmless in (Model(4, 0.75, 0.5, flip_law="sinh", r=0), Model(4, 0.75, 0.5)):
        assert model_warnings(harmless, least, 5, with_field) == {}


def test_built_in_rules():
    rates = [
        rule_of(Model(4, 0.5, 0, flip_rule=name)).formula(5, 2, 8) for name in ("potts", "ising")
    ]
    assert rates == pytest.approx(np.exp([-2 * 2 / 8, -2 * 3 / 8]))


def test_restricted_hopping_and_a_velocity_apart_from_epsilon():
    total = np.array([0.5, 2])
    hard = hopping_of(Model(4, 0.75, 0.5, max_occupancy=4))
    soft = hopping_of(Model(4, 0.75, 0.5, J=1.5, repulsion=0.2))
    assert hard.factor(total) == pytest.approx([0.875, 0.5])
    assert soft.factor(total) == pytest.approx(np.exp(-0.3 * total))
    for core in (hard, soft):
        assert core.slope(total) == pytest.approx(core.factor(total + 1e-30j).imag / 1e-30)
    assert hopping_of(Model(4, 0.75, 0.5)) is None
    assert Model(4, 0, 0.5, velocity=10).velocities[1] == pytest.approx([0, 10])


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"field": FIELD}, "paper ignores fields. Use the flip law sinh or poisson"),
        ({"field": FIELD, "flip_law": "exponential"}, "ignores fields"),
        ({"field": [1, 0], "flip_law": "sinh"}, "4 finite numbers"),
        ({"field": [np.nan, 0, 0, 0], "flip_law": "sinh"}, "4 finite numbers"),
        ({"field": print, "flip_law": "sinh"}, "4 finite numbers"),
        ({"max_occupancy": 2, "repulsion": 0.1}, "exclude each other"),
        ({"max_occupancy": 0}, "above 0"),
        ({"repulsion": -1}, "repulsion"),
        ({"velocity": np.inf}, "velocity"),
    ],
)
def test_impossible_settings_are_named(given, cause):
    with pytest.raises(InputError, match=cause):
        Model(4, 0.75, 0.5, **given)


def test_a_field_in_space_is_not_ignored_in_silence():
    with pytest.raises(InputError, match="ignores fields"):
        Model(4, 0.75, 0.5).flip_term(DENSITIES, DENSITIES)
