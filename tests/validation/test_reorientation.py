"""The lattice's reorientation at q = 4 and beta = 0.9, by the tasks of `reproduce`."""

import pytest

import apm_fem
from apm_fem.paper.quench import QUENCHES, with_ends

pytestmark = pytest.mark.validation


def test_a_quench_locates_the_reorientation():
    quench = QUENCHES[4, "epsilon"]
    results = {
        key: with_ends(apm_fem.sweep(**computation.settings, quiet=True))
        for key, computation in quench.plan(full=False)
    }
    ends, number = quench.ends(results, L=60), quench.judge(results, full=False)
    print(ends, number.row())
    assert "lane" not in ends[1.5] and "band" not in ends[2.3]
    assert sum(end != "other" for some in ends.values() for end in some) >= 24
    assert number.papers_method.high - number.papers_method.low < 0.4
    assert number.verdict == "yes"
