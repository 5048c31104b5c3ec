"""This module evaluates a run at the points of a user's table, for `apm-fem sample`."""

import io
import warnings
from pathlib import Path

import numpy as np

from apm_fem.domain.tables import read_table
from apm_fem.errors import require
from apm_fem.launch.console import Console
from apm_fem.runs.run import Run
from apm_fem.storage.claim import require_new_file
from apm_fem.storage.files import write_whole
from apm_fem.storage.layout import field_names


def sample_table(run: Run, at: Path, time: float | None, console: Console) -> str:
    """Return CSV text with x, y, rho, rho_1 .. rho_q at the points listed in the table `at`."""
    points = read_table(at, ["x", "y"])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        densities = run.sample(points, time)
    for warning in caught:
        console.warn("outside", str(warning.message))
    text = io.StringIO()
    print(",".join(["x", "y", *field_names(run.q)]), file=text)
    for row in np.column_stack([points, densities.sum(axis=1), densities]).tolist():
        print(",".join(map(repr, row)), file=text)
    return text.getvalue()


def write_samples(run: Run, at: Path, time: float | None, out: Path, console: Console) -> int:
    """Write `sample_table` to `out`, which may replace earlier samples but nothing else."""
    require_new_file(out, overwrite=True)
    if out.is_file() and out.stat().st_size:
        with out.open("rb") as file:
            holds_samples = file.readline(20).startswith(b"x,y,rho,rho_1,")
        require(
            holds_samples and not (at.exists() and out.samefile(at)),
            f"{out} holds the points or something other than samples. Choose another --csv.",
        )
    table = sample_table(run, at, time, console)
    out.parent.mkdir(parents=True, exist_ok=True)
    write_whole(out, table)
    return table.count("\n") - 1
