"""The paper's Figs. 3 and 7, from two-dimensional runs at the paper's resolution."""

import pytest
from support import Q4, STRIPES, run

from apm_fem.storage.reader import RunReader

pytestmark = pytest.mark.validation
PAPER = {"L": 50, "N": 100, "dt": 0.2}


@pytest.mark.parametrize(
    "stripe", STRIPES, ids=lambda stripe: f"q{stripe.model['q']}-{stripe.kind}"
)
def test_stationary_stripes(stripe):
    summary = run(**stripe.model, **PAPER, init=stripe.kind, tmax=1000).summary
    print(summary)
    assert (summary["pattern"], summary["steps"]) == (stripe.kind, 5000)
    assert (summary["rho_gas"], summary["rho_liq"]) == pytest.approx(
        stripe.papers_scheme, abs=0.002
    )
    assert abs(summary["mass_drift"]) < 1e-12
    assert summary["mass_correction"] < 1e-6


@pytest.mark.parametrize(
    ("epsilon", "start", "end", "t"), [(0.5, "lane", "band", 1190), (2.5, "band", "lane", 1420)]
)
def test_reorientation(epsilon, start, end, t):
    result = run(**Q4, **PAPER, epsilon=epsilon, init=start, until_steady=True)
    print(result.summary)
    assert result.series["pattern"][[0, -1]].tolist() == [start, end]
    assert result.summary["stop_reason"] == "steady"
    assert result.summary["t"] == pytest.approx(t, rel=0.1)


@pytest.mark.parametrize("kind", ["band", "lane"])
def test_both_stripes_persist_inside_the_window(kind):
    result = run(
        **Q4,
        epsilon=2,
        init=kind,
        from_stripe=True,
        ripple=0.05,
        N=32,
        scheme="accurate",
        degree=3,
        tol=1e-4,
        tmax=1000,
    )
    ripples = [RunReader(result.folder).pattern(t).ripple for t in (100, 1000)]
    print(kind, ripples)
    assert set(result.series["pattern"]) == {kind}
    assert ripples[1] < 0.5 * ripples[0]
