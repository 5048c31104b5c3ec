"""Observed orders on the full nonlinear system, against a manufactured solution."""

import numpy as np
import pytest
from support import ROOT

import apm_fem

pytestmark = pytest.mark.validation
MESHES = pytest.mark.parametrize(
    ("q", "unstructured"), [(4, False), (4, True), (6, False), (6, True)]
)


def last_orders(**settings):
    result = apm_fem.converge(
        manufactured=True, beta=0.65, epsilon=1.2, D=0.8, quiet=True, **settings
    )
    found = [result["levels"][-1][name] for name in ("l2_order", "h1_order")]
    print("orders", settings, found)
    return found


@MESHES
@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_space(q, unstructured, degree):
    found = last_orders(q=q, unstructured=unstructured, scheme="accurate", degree=degree, tmax=0.25)
    assert found == pytest.approx([degree + 1, degree], abs=0.05)


@MESHES
@pytest.mark.parametrize(
    ("scheme", "least", "most"), [("paper", 0.97, 1.01), ("accurate", 3.98, 4.2)]
)
def test_time(q, unstructured, scheme, least, most):
    found = last_orders(q=q, unstructured=unstructured, scheme=scheme, refine="dt", tmax=0.6)
    assert least < min(found) <= max(found) < most


def test_the_papers_lane_in_its_whole_box():
    estimate = apm_fem.converge(ROOT / "examples/lane.toml", quiet=True)["estimates"]["rho_liq"]
    print(estimate)
    assert abs(estimate["value"] - 2.314824) < estimate["error"] < 2e-3


def wavy_field(x, y):
    return [0.1 * np.sin(np.pi * x / 6), 0 * x, 0.1 * np.cos(np.pi * y / 6), 0 * x]


LATER_MODELS = pytest.mark.parametrize(
    "model",
    [{"max_occupancy": 2.2}, {"repulsion": 0.5}, {"flip_law": "sinh", "field": wavy_field}],
    ids=["hard core", "soft core", "field"],
)


@LATER_MODELS
@pytest.mark.parametrize(
    ("scheme", "degree"), [("paper", 1), *(("accurate", degree) for degree in (1, 2, 3, 4))]
)
def test_space_in_later_models(model, scheme, degree):
    found = last_orders(**model, scheme=scheme, degree=degree, tmax=0.1)
    assert found == pytest.approx([degree + 1, degree], abs=0.1)


@LATER_MODELS
def test_the_papers_time_in_later_models(model):
    found = last_orders(**model, refine="dt", N=8, dt=0.01, tmax=0.1)
    assert found == pytest.approx([1, 1], abs=0.02)


@LATER_MODELS
def test_accurate_time_in_later_models(model):
    """Between levels: against the manufactured solution the mesh's error hides the step's in H1."""

    def waves(x, y):
        X, Y = np.pi * x / 6, np.pi * y / 6
        return [0.33 + 0.1 * np.sin(X + s) + 0.05 * np.cos(X - Y + 2 * s) for s in range(4)]

    case = {"beta": 0.65, "epsilon": 1.2, "D": 0.8, "init": waves, "L": 12, "N": 8, "degree": 2}
    level = apm_fem.converge(
        **model, **case, scheme="accurate", refine="dt", dt=0.05, tmax=0.5, quiet=True
    )["levels"][-2]
    assert [level["l2_order"], level["h1_order"]] == pytest.approx([4, 4], abs=0.1)
