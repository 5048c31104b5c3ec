"""The runs of a diagram, as ordinary run folders."""

import io
from contextlib import redirect_stderr

import numpy as np

from apm_fem.cases.lattice import LatticeCase
from apm_fem.errors import InputError
from apm_fem.launch.job import Job
from apm_fem.storage.reader import RunReader
from apm_fem.storage.study_folder import progress_of
from apm_fem.studies.lattice_diagram.search import Outcome, Unfinished
from apm_fem.studies.sweep.points import start_or_resume

_LAST_SAMPLES = 9


def carried_out(job: Job, case: LatticeCase) -> Outcome:
    if not (_has_ended(case) or job.reason_to_stop()):
        with redirect_stderr(io.StringIO()):  # A pilot is not meant to equilibrate.
            start_or_resume(case, job.seconds_left())
    return stored(case)


def _has_ended(case: LatticeCase) -> bool:
    if progress_of(case.out, case.tmax) != "done":
        return False
    run = RunReader(case.out)
    return run.summary["t"] >= case.tmax or run.case.get("target_error") == case.target_error


def stored(case: LatticeCase) -> Outcome:
    if not _has_ended(case):
        raise Unfinished
    run, densities = RunReader(case.out), None
    if run.summary["stripes"]:
        try:
            densities = np.loadtxt(run.layout.mean_profile, delimiter=",", skiprows=1, usecols=1)
        except (OSError, ValueError) as error:
            raise InputError(f"{run.layout.mean_profile} is missing or damaged: {error}") from None
    return Outcome(run.summary, densities, [row["pattern"] for row in run.rows()[-_LAST_SAMPLES:]])
