"""What is computed is what the user's function says, or else the user is told."""

import math
import random
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import mc, run

import apm_fem
from apm_fem import FlipLaw, InputError, Model
from apm_fem.domain.user_values import from_function
from apm_fem.model.parameters import rule_of

SITES = [(1, 0, 1), (2, 1, 5), (3, 7, 11), (8, 2, 10), (30, 41, 90)]
GENERATOR = random.Random(0)
SMALL = {"L": 8, "N": 8, "tmax": 0}


def rates(rule):
    formula = rule_of(Model(4, 0.75, 0.5, flip_rule=rule)).formula
    return [float(formula(*site)) for site in SITES]


def weight(own, other, total, q=4, beta_J=0.1):
    return np.exp(-q * beta_J * (own - other - 1) / total)


def hidden(function):
    def wrapper(*arguments, **keywords):
        return function(*arguments, **keywords)

    return wrapper


POTTS = [weight(*site, beta_J=0.75) for site in SITES]


@pytest.mark.parametrize(
    "rule",
    [
        lambda total, other, own: weight(own, other, total, 4, 0.75),
        lambda beta_J, a, b, q, n: weight(a, b, n, q, beta_J),
        lambda a, b, *, total, beta_J: weight(a, b, total, 4, beta_J),
        lambda *counts: weight(*counts, 4, 0.75),
        hidden(weight),
        np.vectorize(weight),
        partial(weight, q=4),
        lambda a, b, n: np.clip(weight(a, b, n, 4, 0.75), None, np.inf),
        lambda a, b, n: np.where(~(n < 1), weight(a, b, n, 4, 0.75), 1 / (n - 1)),
    ],
)
def test_arguments_are_bound_by_name(rule):
    assert rates(rule) == pytest.approx(POTTS)


def test_a_bound_keyword_holds_and_an_unknown_one_is_refused():
    assert rates(partial(weight, beta_J=0.2)) == pytest.approx([weight(*x, 4, 0.2) for x in SITES])
    assert rates(lambda total: 1 / total) == pytest.approx([1 / site[2] for site in SITES])
    for rule, lacking in [(lambda own, other, beta: beta, "beta"), (lambda a, b: a, "a, b")]:
        with pytest.raises(InputError, match=f"it needs {lacking}, but it gets only own"):
            rates(rule)


def swallowing(own, other, total):
    try:
        return math.exp(-own / total) if total > 5000 else 1.0
    except Exception:
        return 1.0


@pytest.mark.parametrize(
    "rule",
    [
        swallowing,
        lambda a, b, n: 1.0 if a & 1 else 0.1,
        lambda a, b, n: 0.1 if (a > b) is True else 1.0,
        lambda a, b, n: a if isinstance(a, int) else 1.0,
        lambda a, b, n: GENERATOR.random() * a,
    ],
)
def test_a_function_that_differs_on_numbers_is_refused(rule):
    with pytest.raises(InputError, match=r"at own = .* on numbers, but .*\n.*test_checked_code.py"):
        rates(rule)


def test_a_law_is_bound_and_compared_too():
    class Reordered(FlipLaw):
        def coupling(self, total, own, other):
            return (own + other) / total**2

    class Typed(FlipLaw):
        def coupling(self, own, other, total):
            return -1.0 if np.isscalar(own) else -2.0

    assert Model(4, 1, 0, flip_law=Reordered).coupling(1.0, 2.0, 6.0) == pytest.approx(1 / 12)
    with pytest.raises(InputError, match="-1 on numbers, but -2"):
        Model(4, 1, 0, flip_law=Typed)


def expressions(*traps):
    """Generate the source of a number that is finite and at least 0."""
    forms = [
        *(
            "({} + {})",
            "({} * {})",
            "({} / (1 + {}))",
            "abs({} - {})",
            "min({}, {})",
            "np.maximum({}, {})",
        ),
        *("np.tanh({} ** 2 + {})", "np.exp(-{} * {})", "np.clip({}, None, {})", "np.sqrt({} + {})"),
        *("({} if own > {} else 2)", "np.where(({} < 3) & (other >= 1), {}, 1)", *traps),
    ]
    return st.recursive(
        st.sampled_from(["own", "other", "total", "0.5", "3"]),
        lambda parts: st.builds(str.format, st.sampled_from(forms), parts, parts),
        max_leaves=6,
    )


@settings(max_examples=60)
@given(expressions())
def test_generated_rules_are_compiled_as_written(source):
    rule = eval(f"lambda own, other, total: {source}", {"np": np})
    assert rates(rule) == pytest.approx([float(rule(*site)) for site in SITES])


@settings(max_examples=60)
@given(
    expressions(
        "({} if total & 2 else {})",
        "({} if np.isscalar(own) else {})",
        "({} if (own > 2) is True else {})",
    )
)
def test_generated_traps_are_right_or_refused(source):
    rule = eval(f"lambda own, other, total: {source}", {"np": np})
    try:
        found = rates(rule)
    except InputError as error:
        assert "on numbers" in str(error)
    else:
        assert found == pytest.approx([float(rule(*site)) for site in SITES])


def test_settings_that_do_not_arrive_and_values_that_are_ignored():
    def warned(solver, **case):
        return " ".join(solver(**case).summary["warnings"])

    lattice = {"L": 4, "tmax": 0}
    assert "--beta has no effect" in warned(
        mc, flip_rule=partial(weight, beta_J=1), beta=2, **lattice
    )
    assert "flip rule" not in warned(mc, flip_rule=weight, beta=2, **lattice)
    assert "default beta_J = 0.1, but it gets 0.75" in warned(mc, flip_rule=weight, **lattice)

    class Law(FlipLaw):
        r, gamma, D = 0.5, 0.1, 2

        def coupling(self, own, other, total):
            return self.beta_J - self.D * self.r / total

    found = warned(run, flip_law=Law, beta=0.6, **SMALL)
    assert "sets r = 0.5" in found and "sets gamma = 0.1" in found
    assert "sets D" not in found and "--beta" not in found


def test_a_rule_without_a_law_gets_its_own_average():
    assert run(flip_rule=weight, **SMALL).case["flip_law"] == "poisson"
    assert run(flip_rule=weight, flip_law="paper", **SMALL).case["flip_law"] == "paper"


def test_each_call_runs_the_file_anew():
    Path("rule.py").write_text("RATE = float(open('rate').read())\nrule = lambda a, b, n: RATE")
    for rate in (1.0, 0.25):
        Path("rate").write_text(str(rate))
        assert rates("rule.py:rule")[0] == rate


def test_starts_are_bound_by_name_and_checked_on_single_points():
    def started(function):
        result = run(init=function, **SMALL)
        return result.densities()[:, 0], *result.points.T

    found, x, y = started(lambda y, x: [1 + x, 1, 1, 1])
    assert found == pytest.approx(1 + x)
    found, x, y = started(lambda x, y: [2 if np.linalg.norm([x - 4, y - 4]) < 2 else 1, 1, 1, 1])
    assert found == pytest.approx(1 + (np.hypot(x - 4, y - 4) < 2))
    found, x, y = started(lambda x, y: [(1 + x) / np.mean(1 + x), 1, 1, 1])
    assert found == pytest.approx((1 + x) / np.mean(1 + x))
    with pytest.warns(UserWarning, match="than on single points"):
        started(lambda x, y: [1 + x + np.linalg.norm([x, y]), 1, 1, 1])
    with pytest.raises(InputError, match="it needs t, but it gets only x, y"):
        started(lambda x, y, t: [1, 1, 1, t])


def test_observables_keep_their_keywords_names_and_histories():
    def above(densities, t):
        return np.mean(densities.sum(axis=1) > t)

    kept = run(init="gas", observables={"dense": partial(above, t=5), "error": above}, **SMALL)
    assert (kept.summary["dense"], kept.summary["error"]) == (0, 1)
    for names in ["binder"], ["a", "a_error"]:
        with pytest.raises(InputError, match=f"have {names[-1]} already"):
            mc(L=4, tmax=0, observables=dict.fromkeys(names, above))

    times, seen = [], []

    def calls(t):
        times.append(t)
        return len(times)

    result = mc(L=4, tmax=4, series_every=1, replicas=3, observables=[calls])
    assert np.diff(result.series["calls"]).tolist() == [1] * 4
    mc(L=4, tmax=4, series_every=1, replicas=3, observables={"collected": lambda t: seen.append(t)})
    assert seen.count(4) == 3


def test_a_parameter_with_a_default_never_receives_a_count():
    assert rates(lambda own, total, T=2: own / total / T)[1] == pytest.approx(0.2)
    with pytest.raises(InputError, match="k has a default, but stands in the place of total"):
        rates(lambda own, other, k=2: k * own)


def test_decorators_and_partial_combine_or_are_refused():
    assert rates(partial(hidden(weight), q=4)) == pytest.approx(POTTS)
    assert rates(partial(np.vectorize(weight), q=4)) == pytest.approx(POTTS)
    with pytest.raises(InputError, match="hides that it takes total, own, other"):
        rates(hidden(lambda total, own, other: own / total))


def swallowing_on_one_site(own, other, total):
    try:
        return math.exp(-own) if own * other == 1517 else 1.0
    except Exception:
        return 0.0


@pytest.mark.parametrize(
    ("rule", "cause"),
    [
        (swallowing_on_one_site, "the math module"),
        (lambda a, b, n: 2 if n - 500 > 0 and np.isscalar(a) else 1, "on numbers"),
        (lambda a, b, n: 0 if GENERATOR.random() < 1e-9 else 1, "draws random numbers"),
        (lambda a, b, n: 0 if random.random() < 1e-9 else 1, "draws random numbers"),
    ],
)
def test_a_difference_in_a_rare_branch_is_refused(rule, cause):
    with pytest.raises(InputError, match=cause):
        rates(rule)


def test_defaults_and_attributes_that_are_named_like_settings():
    class Law(FlipLaw):
        def __init__(self, q, beta_J, r):
            super().__init__(q, beta_J, r)
            self.gamma, self.D = 0.1, 2

        def coupling(self, own, other, total):
            return -self.D / total

    found = " ".join(run(flip_law=Law, **SMALL).summary["warnings"])
    assert "sets gamma = 0.1" in found and "sets D" not in found
    result = mc(flip_rule=lambda a, b, n, beta=0.3, J=1: beta * J, L=4, tmax=0)
    found = " ".join(result.summary["warnings"])
    assert "keeps its default beta = 0.3" in found and "default J" not in found


def test_a_small_spot_survives_beside_a_state_that_varies():
    def field(x, y):
        return [1 if np.linalg.norm([x - 20, y - 21]) < 1.2 else 0, x]

    x, y = points = np.indices((40, 40), float).reshape(2, -1)
    expected = np.column_stack([np.hypot(x - 20, y - 21) < 1.2, x])
    assert np.array_equal(from_function(field, "field", 2, points.T), expected)
    with pytest.warns(UserWarning, match="than on single points"):
        assert (
            from_function(lambda x, y: [np.mean(x), x], "field", 2, points.T)[:, 0] == 19.5
        ).all()


def test_a_memory_sees_no_trial_call_and_no_other_replica_after_a_burn_in():
    times, late = [], []

    def calls(t):
        times.append(t)
        return len(times)

    def late_calls(t):
        late.extend([t] * (t >= 2))
        return len(late)

    result = mc(L=4, tmax=3, series_every=1, replicas=2, observables=[calls, late_calls])
    assert result.series["calls"].tolist() == [1, 2, 3, 4]
    assert result.series["late_calls"].tolist() == [0, 0, 1, 2]


def test_resuming_warns_of_an_observable_with_a_memory():
    seen = []

    def calls(t):
        seen.append(t)
        return len(seen)

    def heaviest(x, y, densities):
        return float(densities.max())

    for function, is_warned in (calls, True), (heaviest, False):
        first = mc(L=4, tmax=2, observables=[function], out=function.__name__)
        later = apm_fem.resume(first.folder, tmax=4, observables=[function])
        assert ("remembers" in " ".join(later.summary["warnings"])) is is_warned
