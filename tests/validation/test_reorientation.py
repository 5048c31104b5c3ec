"""The lattice's reorientation at q = 4 and beta = 0.9, by the tasks of `reproduce`."""

from pathlib import Path

import pytest
from apm_fem.paper.workshop import Workshop

from apm_fem.launch.communicators import SerialCommunicator
from apm_fem.launch.job import Job
from apm_fem.paper.quench import QUENCHES, with_ends

pytestmark = pytest.mark.validation


def test_a_quench_locates_the_reorientation():
    quench, workshop = QUENCHES[4, "epsilon"], Workshop(Path("work"))
    tasks = dict(quench.plan(full=False))
    with Job(SerialCommunicator(), True, None) as job:
        workshop.work(dict.fromkeys(tasks.values(), "Fig. 9"), 2, job)
    results = {key: with_ends(workshop.result(task)) for key, task in tasks.items()}
    ends, number = quench.ends(results, L=60), quench.judge(results, full=False)
    print(ends, number.row())
    assert "lane" not in ends[1.5] and "band" not in ends[2.3]
    assert sum(end != "other" for some in ends.values() for end in some) >= 24
    assert number.papers_method.high - number.papers_method.low < 0.4
    assert number.verdict == "yes"
