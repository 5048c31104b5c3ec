"""Rules, fields and restricted hops. tests/validation/test_open_lattice.py has the whole matrix."""

import numpy as np
import pytest
from micro.master_equation import SIGNIFICANCE, Tiny, p_value
from micro.open_models import (
    EXAMPLES,
    METHODS,
    Example,
    assert_follows_master_equation,
    laws,
    transient_samples,
    users_crowding,
    users_metropolis,
)

from apm_fem import InputError, Model
from apm_fem.domain.lattice import Lattice
from apm_fem.micro import event_table, literal, rejection_free, thinning
from apm_fem.micro import rates as lattice_rates
from apm_fem.micro.algorithms import choose_method, factory
from apm_fem.model.rates import Rates

EVERY_METHOD = pytest.mark.parametrize("method", METHODS)
LATTICE = Lattice(16, 12)  # large enough for batches of attempts
SMOOTH = np.random.default_rng(1).uniform(-0.2, 0.2, (LATTICE.sites, 4))
DISORDER = 0.3 * np.eye(4)[np.random.default_rng(2).integers(4, size=LATTICE.sites)]


def rates_of(field_by_site=None, q=4, beta=0.5, **others):
    return Rates.of(Model(q, beta, 0.9, flip_law="sinh", **others), "paper", field_by_site)


@pytest.mark.parametrize(
    "method",
    ["thinning", *(pytest.param(name, marks=pytest.mark.validation) for name in METHODS[1:])],
)
@pytest.mark.parametrize("name", EXAMPLES)
def test_stationary_law(name, method):
    assert_follows_master_equation(name, method, "stationary")


@EVERY_METHOD
def test_transient(method):
    assert_follows_master_equation("combined", method, "transient")


@pytest.mark.parametrize("name", ["halves", "smooth field"])
def test_examples_take_both_ways_to_a_field(name):
    replica = EXAMPLES[name].factory("thinning")({"counts": EXAMPLES[name].counts}, (0, 0))
    assert (replica._current._acceptance is None) == (name == "halves")


def test_transient_through_a_rise_of_the_bound(monkeypatch):
    """The bound knows only single particles, and fails when two meet."""

    def meeting(own, other, total, a=None):
        return 0.05 if total < 2 else 1.2

    monkeypatch.setattr(lattice_rates, "_ENUMERATED", 1)
    tiny = Tiny(2, 0.5, 0.6, 2, 2, rule=meeting)
    truncated = {"rule": lambda own, other, total, a: min(meeting(own, other, total), 0.4)}
    example = Example(tiny, [truncated], meeting, start=(1, 0, 1, 0), replicas=600)
    samples = list(transient_samples(example, "thinning"))
    right, wrong = (p_value(samples, tiny.states, x) for x in laws(example, "transient"))
    assert right > SIGNIFICANCE > wrong


def whole_and_split(method, rates, lattice, counts, times):
    """One history in one go; and again in a table that others use, stopped and restarted."""
    whole = factory(method, rates, lattice)({"counts": counts}, (5, 1))
    whole.advance(times[-1])
    make = factory(method, rates, lattice)
    make({"counts": counts}, (5, 2)).advance(times[-1])
    split = make({"counts": counts}, (5, 1))
    for n, t in enumerate(times):
        stored = {name: np.array(value) for name, value in split.state().items()}
        split = (make if n % 4 else factory(method, rates, lattice))(stored, (5, 1))
        split.advance(t)
    np.testing.assert_equal(split.state(), whole.state())
    assert whole.counts.sum() == counts.sum() and not np.array_equal(whole.counts, counts)
    return whole


@EVERY_METHOD
@pytest.mark.parametrize(
    "model",
    [
        {"flip_rule": "ising", "field_by_site": DISORDER},
        {"flip_rule": users_metropolis, "field_by_site": SMOOTH, "repulsion": 0.2},
        {"field": (0.2, 0, 0, 0), "max_occupancy": 4},
    ],
)
def test_stops_and_restarts_do_not_change_a_history(method, model):
    counts = np.random.default_rng(0).integers(2, size=(LATTICE.sites, 4))
    rates = rates_of(**model)
    whole = whole_and_split(method, rates, LATTICE, counts, (0, 0.3, 1, 7.77, 20.1))
    assert whole.counts.sum(axis=1).max() <= rates.capacity


@pytest.mark.parametrize(
    ("method", "steepness", "last"),
    [
        ("thinning", 1, thinning.ThinningReplica),
        ("thinning", 40, rejection_free.RejectionFreeReplica),
        ("literal", 1, literal.LiteralReplica),
    ],
)
def test_a_rule_that_peaks_on_crowded_sites_raises_the_bound(method, steepness, last):
    rates = rates_of(q=2, flip_rule=lambda own, other, total: 1 + steepness * max(total - 33, 0))
    assert choose_method("fast", rates, 28) == "thinning"
    times = np.r_[0, np.geomspace(0.01, 3, 12)]
    whole = whole_and_split(method, rates, Lattice(12, 12), np.full((144, 2), 14), times)
    assert whole.state()["level"] > 3 and whole.state()["since"] > 0
    assert type(whole._current) is last


def test_a_full_event_table_changes_nothing_while_the_bound_rises(monkeypatch):
    def final():
        rates = rates_of(DISORDER, flip_rule=users_crowding, gamma=0.1, repulsion=0.02)
        replica = factory("thinning", rates, LATTICE)({"counts": np.full((192, 4), 2)}, (0, 0))
        replica.advance(30)
        return replica.state(), replica._current._table.generation

    monkeypatch.setattr(lattice_rates, "_ENUMERATED", 4)
    roomy = final()
    monkeypatch.setattr(event_table, "_MAX_WORDS", 1 << 15)
    cramped = final()
    assert cramped[1] > roomy[1] + 3 and roomy[0]["level"] > 1
    np.testing.assert_equal(cramped[0], roomy[0])


@EVERY_METHOD
def test_a_rate_that_turns_negative_on_a_crowded_site_is_refused(method):
    rates = rates_of(q=2, flip_rule=lambda own, other, total: 1 - total / 400)
    with pytest.raises(InputError, match=r"gives -0\.25 at own = 250, other = 250, total = 500"):
        factory(method, rates, Lattice(1, 1))({"counts": [[250, 250]]}, (0, 0)).advance(1)


@EVERY_METHOD
def test_another_rule_or_temperature_compiles_no_kernel(method):
    def run(**model):
        factory(method, rates_of(**model), Lattice(2, 2))({"counts": np.eye(4)}, (0, 0)).advance(1)
        kernels = thinning._advance, rejection_free._advance, literal._attempt
        return [len(kernel.signatures) for kernel in kernels]

    assert run(flip_rule="ising") == run(flip_rule=users_metropolis, beta=1, J=1)


def test_cold_or_crowded_models_go_to_the_method_that_serves_them():
    assert choose_method("fast", rates_of(SMOOTH, flip_rule="ising"), 15) == "thinning"
    assert choose_method("fast", rates_of(flip_rule=users_crowding), 3) == "thinning"
    assert choose_method("fast", rates_of(flip_rule="ising"), 100) == "rejection-free"
    strong = rates_of(field=(10, 0, 0, 0), max_occupancy=4)
    assert choose_method("fast", strong, 3) == "rejection-free"
    with pytest.raises(InputError, match="attempts for each particle"):
        choose_method("paper", strong, 3)
    frozen = rates_of(beta=50, field=(1, 0, 0, 0), max_occupancy=4)
    replica = factory("rejection-free", frozen, Lattice(4, 4))({"counts": np.ones((16, 4))}, (0, 0))
    replica.advance(5)
    assert replica.counts.sum(axis=0).tolist() == [64, 0, 0, 0]


def test_a_start_that_does_not_suit_the_model_is_refused():
    with pytest.raises(InputError, match="starts with 4 particles, but max_occupancy = 3"):
        factory("thinning", rates_of(max_occupancy=3), Lattice(1, 1))({"counts": [[1] * 4]}, (0, 0))
    with pytest.raises(InputError, match="192 rows, but the lattice has 4 sites"):
        factory("thinning", rates_of(SMOOTH), Lattice(2, 2))
