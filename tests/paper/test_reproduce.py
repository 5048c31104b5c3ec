import base64
import io
import re
from pathlib import Path

import pytest
from matplotlib.image import imread
from support import cli

from apm_fem.launch.communicators import Alone
from apm_fem.launch.job import Job
from apm_fem.paper.figure import Finding, Number, Task, changeover
from apm_fem.paper.hydrodynamic import Meshes
from apm_fem.paper.report import page
from apm_fem.paper.workshop import Workshop


def test_report_is_stopped_continued_and_then_kept(capfd):
    words = ["reproduce", "--figures", "variance", "2"]
    assert cli(capfd, *words, max_wall=0.1)[0] == 3
    code, result, _ = cli(capfd, *words)
    assert (code, result["computed"]) == (0, 6)
    html = Path(result["report"]).read_text()
    pictures = re.findall(r'src="data:image/png;base64,([^"]+)"', html)
    assert [imread(io.BytesIO(base64.b64decode(data))).std() > 0.05 for data in pictures] == [
        True
    ] * 2
    assert "http" not in re.sub(r'src="[^"]+"', "", html)
    assert cli(capfd, *words)[1]["computed"] == 0


def test_cost_is_estimated_without_working(capfd):
    default, full = (
        cli(capfd, "reproduce", estimate=True, workers=2, **size)[1]
        for size in ({}, {"full": True})
    )
    assert 0 < default["estimated_minutes"] < 30 < full["estimated_minutes"]
    assert not list(Path().iterdir())


def test_failed_task_loses_no_other_and_its_message_stays_text():
    workshop, bad, good = (
        Workshop(Path("work")),
        Task("run", {"epsilon": 9}, 2),
        Task("run", {"N": 4, "tmax": 1}, 1),
    )
    with Job(Alone(), True, None) as job:
        workshop.work([bad, good], 2, job)
    assert workshop.result(good)["t"] == 1
    assert "epsilon = 9" in workshop.failures[bad.key]
    figure = Meshes(full=False)
    figure.title = "<b> & $é"
    html = page([(figure, "<script>")], ["<i>"])
    assert not re.search("<(b|script|i)>", html)


@pytest.mark.parametrize(
    ("printed", "ours", "converged", "verdict"),
    [
        ("2.40", Finding.value(2.402), Finding.value(2.3148), "only with the paper's method"),
        ("1.10", Finding.value(1.0957), Finding.value(1.0994), "yes"),
        ("4.770", None, Finding.value(4.7749), "no"),
        ("2.60 \u00b1 0.02", Finding.value(2.55, 0.04), None, "yes"),
        ("2.0", None, Finding.window(2.23, 1.8), "yes"),
        ("1.8", None, None, "not determined"),
    ],
)
def test_verdicts(printed, ours, converged, verdict):
    assert Number("x", printed, ours, converged).verdict == verdict


def test_changeover():
    outcomes = {1: {"band"}, 2: {"band"}, 3: {"band", "lane"}, 4: {"lane"}, 5: {"lane"}}
    assert changeover(outcomes).text == "2 to 4"
    assert changeover({1: {"band", "other"}, 2: {"band", "lane"}}).text == "above 1"
    assert changeover({1: {"band", "lane"}}) is None
