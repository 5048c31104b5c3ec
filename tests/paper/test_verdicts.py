"""The rule, and the windows that it is applied to."""

import math

import numpy as np
import pytest

from apm_fem.paper.verdicts import REVERSED, Finding, Number, changeover, even_odds

value, window = Finding.value, Finding.window


@pytest.mark.parametrize(
    ("printed", "ours", "converged", "verdict"),
    [
        ("2.40", value(2.402), value(2.3148), "only with the paper's method"),
        ("1.69", value(1.684), value(1.6757), "only with the paper's method"),
        ("1.30", value(1.2998), value(1.3097), "only with the paper's method"),
        ("1.10", value(1.0957), value(1.0994), "yes"),
        ("1.10", value(99), value(1.0994), "no"),
        ("1.10", value(1.0957), value(99), "no"),
        ("1.10", value(1.0957), window(1.15, None), "no"),
        ("1.10", value(1.111), None, "no"),
        ("1.10", value(math.nan), value(1.0994), "inconclusive"),
        ("1.10", value(1.1).doubted("not equilibrated"), None, "inconclusive"),
        ("1.10", value(99).doubted("not equilibrated"), None, "inconclusive"),
        ("1.10", value(1.1, 0.5), value(1.15), "no"),
        ("4.770", None, value(4.7749), "no"),
        ("2.820", None, value(2.820852), "yes"),
        ("2.820", None, value(2.8194), "no"),
        ("2.820", None, value(2.8211), "no"),
        ("2", None, value(2.9), "no"),
        ("2", None, window(1.5, 2.5), "inconclusive"),
        ("2.0", None, value(1.908), "no"),
        ("2.60 \u00b1 0.02", value(2.55, 0.04), None, "yes"),
        ("2.60 \u00b1 0.02", value(2.55, 0.02), None, "no"),
        ("4.19 \u00b1 0.01", value(3.5, 1), None, "inconclusive"),
        ("4.19 \u00b1 0.01", value(4.19, 0.06), None, "inconclusive"),
        ("4.19 \u00b1 0.01", value(3.5, 0.5), None, "no"),
        ("2.0", None, window(2.23, 1.8), "yes"),
        ("1.8", window(1.6, 2.0), None, "yes"),
        ("1.8", window(0.9, 2.7), None, "inconclusive"),
        ("1.8", window(0.4, None), None, "inconclusive"),
        ("1.8", window(2.2, None), None, "no"),
        ("1.8", REVERSED, None, "no"),
        ("1.8", window(1.7, 1.9), REVERSED, "no"),
        ("1.8", None, None, "not determined"),
    ],
)
def test_verdicts(printed, ours, converged, verdict):
    assert Number("x", printed, ours, converged).verdict == verdict


@pytest.mark.parametrize(("ours", "cut_off"), [(2.820852, True), (2.8204, False), (2.83, False)])
def test_only_a_cut_off_digit_is_called_so(ours, cut_off):
    assert ("cut off" in Number("x", "2.820", None, value(ours)).row()["remark"]) == cut_off


def test_changeover():
    outcomes = {1: {"band"}, 2: {"band"}, 3: {"band", "lane"}, 4: {"lane"}, 5: {"lane"}}
    assert changeover(outcomes).text == "2 to 4"
    assert changeover({1: {"band", "other"}, 2: {"band", "lane"}}).text == "above 1"
    assert changeover({1: {"band", "lane"}}) is None
    assert changeover({1: {"lane"}, 2: {"band"}}) == REVERSED
    assert changeover({1: {"band"}, 2: {"lane"}, 3: {"band"}}).high == math.inf


def test_even_odds_cover_a_known_point():
    generator, values, hits, widths = np.random.default_rng(0), np.linspace(1.5, 2.3, 5), [], []
    for centre in generator.uniform(1.7, 2.1, 100):
        lanes = generator.binomial(8, 1 / (1 + np.exp((centre - values) / 0.08)))
        found = even_odds({x: ["lane"] * n + ["band"] * (8 - n) for x, n in zip(values, lanes)})
        hits.append(found.meets(centre, centre))
        widths.append(found.high - found.low)
    assert sum(hits) >= 92
    # The logistic curve's Fisher information gives a standard error of 0.045.
    assert 3.5 * 0.045 < np.median(widths) < 5.5 * 0.045


def test_even_odds_need_both_stripes_in_their_order():
    ends = {x: ["band" if x < 2.5 else "lane"] * 8 for x in (1, 2, 3, 4)}
    found = even_odds(ends)
    assert (found.low, found.high) == pytest.approx((2, 3), abs=0.01)
    assert even_odds(ends, rising=False) == REVERSED
    assert even_odds({x: ["lane"] * 8 for x in ends}).low == -math.inf
    assert even_odds({x: ["other"] * 8 for x in ends}).text == "not found"
    assert even_odds({x: ["band", "lane"] * 4 for x in ends}).text == "not found"
