"""These are the public functions that take settings. Each loads its solver only when it is called.

`takes` adds the keywords and the Parameters section from the declarations in `apm_fem.cases`.
"""

from __future__ import annotations

from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, Any

from apm_fem.cases import commands, solvers
from apm_fem.cases.request import Request, read_case
from apm_fem.cases.settings import as_path
from apm_fem.errors import require
from apm_fem.signatures import takes

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from apm_fem.runs.run import Run
    from apm_fem.studies.result import Result


@takes(solvers.Case)
def run(case_file: str | PathLike[str] | None = None, /, **settings: Any) -> Run:
    """Solve the hydrodynamic equations by finite elements, and store the run in a folder.

    `init` and `field` may also be functions of the arrays x and y that return q arrays.

    Returns
    -------
    Run
        The run folder. Its `summary` is what `apm-fem run --json` prints.

    Raises
    ------
    InputError
        If a setting or a file cannot be used.
    NumericalError
        If a step fails. The folder keeps the last good state.
    Interrupted
        After Ctrl-C, SIGTERM or SIGUSR1, once a checkpoint is written.

    Examples
    --------
    >>> run = apm_fem.run(beta=0.75, epsilon=0.5, L=20, N=20, tmax=4, quiet=True)
    >>> run.summary["pattern"], round(run.summary["rho_mean"], 6)
    ('band', 1.33)
    """
    from apm_fem.launch.mpiexec import on_ranks
    from apm_fem.runs.commands import start_run

    case = read_case(solvers.Case, case_file, settings)
    return on_ranks(case.ranks, start_run, case)


@takes(solvers.LatticeCase)
def mc(case_file: str | PathLike[str] | None = None, /, **settings: Any) -> Run:
    """Simulate the particles on the lattice by Monte Carlo, and store the run in a folder.

    `init` and `field` may also be functions of the arrays x and y that return q arrays.

    Returns
    -------
    Run
        The run folder. Its `summary` has the time averages, each with its standard error, and
        says whether the run has `equilibrated`.

    Examples
    --------
    >>> run = apm_fem.mc(beta=1, rho0=8, L=8, init="liquid", tmax=20, quiet=True)
    >>> run.summary["particles"], run.summary["m_max"] > 0.9
    (512, True)
    """
    from apm_fem.launch.mpiexec import on_ranks
    from apm_fem.runs.commands import start_run

    case = read_case(solvers.LatticeCase, case_file, settings)
    case.rates()  # This refuses a model that has no lattice, before any rank is started.
    return on_ranks(case.ranks, start_run, case)


@takes(solvers.ResumeSettings)
def resume(folder: str | PathLike[str], /, **settings: Any) -> Run:
    """Continue a run of either solver from its checkpoint, on any number of ranks.

    Returns
    -------
    Run
        The same folder, at its own `tmax` or the new one.

    Examples
    --------
    >>> run = apm_fem.run(L=20, N=20, tmax=2, quiet=True)
    >>> apm_fem.resume(run.folder, tmax=4, quiet=True).times.tolist()
    [0.0, 2.0, 4.0]
    """
    from apm_fem.launch.mpiexec import on_ranks
    from apm_fem.runs.commands import resume_run

    changes = read_case(solvers.ResumeSettings, None, settings, folder=as_path(folder))
    return on_ranks(changes.ranks, partial(resume_run, as_path(folder)), changes)


@takes(commands.ConvergenceSettings)
def converge(case_file: str | PathLike[str] | None = None, /, **settings: Any) -> Result:
    """Solve a case on finer and finer levels, to measure its order and estimate its errors.

    Returns
    -------
    Result
        "levels" has a row for each level, with its errors and observed orders. For a stripe,
        "estimates" has rho_gas, rho_liq and the speed, each with its "value" and "error".
        "error" is the relative error of the finest level's densities, "time_error" is the time
        step's part of it, and "time_order" is the observed order in time.
        "asymptotic" says whether the levels show the expected order, and "notes" say why not.

    Examples
    --------
    >>> study = apm_fem.converge(L=50, Ly=6.25, N=24, tmax=2, quiet=True)
    >>> [level["N"] for level in study["levels"]]
    [24, 48, 96]
    """
    from apm_fem.launch.mpiexec import on_ranks
    from apm_fem.studies import convergence

    case = read_case(commands.ConvergenceSettings, case_file, settings)
    return on_ranks(case.ranks, convergence.converge, case)


@takes(commands.ComparisonSettings)
def compare(
    case_file: str | PathLike[str] | None = None,
    /,
    *,
    executor: Executor | None = None,
    **settings: Any,
) -> Result:
    """Run the lattice and the equations from one start, and judge whether they agree.

    With `gammas` or `steady`, a comparison that was stopped goes on if it gets the same `out`.

    Returns
    -------
    Result
        "verdict" is "agree", "disagree" or "inconclusive", and "verdict_reason" says why.
        "expected" says what theory promises. A transient has its "distance" and the table
        "differences", a steady band the table "band", and a scan of gammas the table "scan".

    Examples
    --------
    >>> linear = dict(beta=0, r=0, epsilon=0.6, gamma=0.1, rho0=100)
    >>> def wave(x, y):
    ...     return [4 + 2 * np.cos(2 * np.pi * x / 24), 1, 1, 1]
    >>> apm_fem.compare(**linear, init=wave, L=24, Ly=6, tmax=4, quiet=True)["verdict"]
    'agree'
    """
    from apm_fem.studies.comparison import study

    return study.compare(read_case(commands.ComparisonSettings, case_file, settings), executor)


@takes(commands.TransitionSettings)
def transition(
    case_file: str | PathLike[str] | None = None,
    /,
    *,
    executor: Executor | None = None,
    **settings: Any,
) -> Result:
    """Locate the density at which the lattice orders without self-propulsion.

    With the same `out`, a scan that was stopped goes on, and a wider one keeps the finished points.

    Returns
    -------
    Result
        "points" has m_max, the Binder cumulant and the susceptibility for each size and density.
        "rho_transition" and "rho_transition_error" say where the cumulants cross, or are None.
        "equilibrated" is said of the four points around that crossing.

    Examples
    --------
    >>> scan = apm_fem.transition(densities=[2, 8], sizes=[4, 6], tmax=100, quiet=True)
    >>> [point["m_max"] > 0.5 for point in scan["points"]]
    [False, True, False, True]
    """
    from apm_fem.studies import transition as study
    from apm_fem.studies.tasks import start_study

    case = read_case(commands.TransitionSettings, case_file, settings)
    return start_study(study.transition, case, executor)


@takes(commands.StripeSettings)
def stripe(case_file: str | PathLike[str] | None = None, /, **settings: Any) -> Result:
    """Solve the equations for a stationary band or lane, by Newton's method.

    Returns
    -------
    Result
        "rho_gas" and "rho_liq" are the extremes of the density, and "error" bounds their error and
        that of the "speed". "profile" has the densities across the stripe. With `length`,
        "growth_rate" and "stable" describe its fastest undulation.

    Raises
    ------
    NoStripe
        If there is no such stripe. Its subclass `StripeNotFound` means that the search gave up.

    Examples
    --------
    >>> lane = apm_fem.stripe(kind="lane", beta=0.75, epsilon=2.5, rho0=1.33)
    >>> round(lane["rho_gas"], 5), round(lane["rho_liq"], 5)
    (0.80484, 2.31482)
    """
    from apm_fem.studies import stripe as study

    return study.stripe(read_case(commands.StripeSettings, case_file, settings))


@takes(commands.LatticeDiagramSettings)
def phase_diagram(
    case_file: str | PathLike[str] | None = None,
    /,
    *,
    executor: Executor | None = None,
    **settings: Any,
) -> Result:
    """Find the densities at which gas and liquid coexist, in the equations or on the lattice.

    With `solver="mc"`, a diagram that was stopped goes on if it gets the same `out`.

    Returns
    -------
    Result
        "points" has a row for each value of the plane's parameter, with the binodals "band_gas",
        "band_liq", "lane_gas" and "lane_liq". The equations add the spinodals, and which stripe is
        "stable". The lattice adds errors, a status for each stripe, and the "equations" to compare.

    Examples
    --------
    >>> diagram = apm_fem.phase_diagram(range=(0.5, 0.6), points=2, tol=0.01, quiet=True)
    >>> first = diagram["points"][0]
    >>> round(first["band_gas"], 1), round(first["band_liq"], 1), first["stable"]
    (1.1, 1.7, 'band')
    """
    from apm_fem.launch.mpiexec import on_ranks
    from apm_fem.studies import lattice_diagram
    from apm_fem.studies import phase_diagram as study

    choice = read_case(commands.DiagramChoice, case_file, settings)
    request = Request(choice.forwarded.from_file, choice.forwarded.explicit | choice.given)
    if choice.solver == "mc":
        return lattice_diagram.lattice_diagram(
            request.case(commands.LatticeDiagramSettings), executor
        )
    require(executor is None, 'executor needs solver="mc". The equations have no separate tasks.')
    return on_ranks(choice.ranks, study.phase_diagram, request.case(commands.PhaseDiagramSettings))


@takes(commands.SweepSettings)
def sweep(
    case_file: str | PathLike[str] | None = None,
    /,
    *,
    executor: Executor | None = None,
    **settings: Any,
) -> Result:
    """Repeat `run` or `mc` over a grid of settings, several points at a time.

    `vary` maps the names of settings to lists of their values. With the same `out`, finished points
    are kept, and the others go on, also to a later `tmax`.

    Returns
    -------
    Result
        "points" has a row for each point, with its "status" and its run's summary. "done", "failed"
        and "pending" count them, and "ran" counts those that were left to do in this call.

    Examples
    --------
    >>> grid = apm_fem.sweep(vary={"beta": [0.7, 0.8]}, L=20, N=20, tmax=2, ranks=1, quiet=True)
    >>> [(point["beta"], point["status"]) for point in grid["points"]]
    [(0.7, 'done'), (0.8, 'done')]
    """
    from apm_fem.studies import sweep as study

    return study.sweep(read_case(commands.SweepSettings, case_file, settings), executor)


@takes(commands.ReproduceSettings)
def reproduce(*, executor: Executor | None = None, **settings: Any) -> Result:
    """Compute the figures of the paper again, and write them into one HTML report.

    With the same `out`, finished computations are kept and the others go on.

    Returns
    -------
    Result
        "report" is the path of the report. "numbers" holds each printed number against ours, and
        "failed" lists the figures that could not be computed.

    Examples
    --------
    >>> apm_fem.reproduce(figures=["variance"], estimate=True)["tasks"]
    6
    """
    from apm_fem.paper import reproduce as study

    return study.reproduce(read_case(commands.ReproduceSettings, None, settings), executor)


@takes(commands.MeshSettings)
def write_mesh(**settings: Any) -> dict[str, Any]:
    """Write the mesh of a built-in region as a gmsh file.

    Returns
    -------
    dict
        The file's name "out", its numbers of "nodes" and "triangles", and its "periods".

    Examples
    --------
    >>> apm_fem.write_mesh(L=10, N=4)["triangles"]
    32
    """
    from apm_fem.storage.mesh_export import export_mesh

    return export_mesh(read_case(commands.MeshSettings, None, settings))


def info() -> dict[str, Any]:
    """Describe the installation.

    Returns
    -------
    dict
        The versions of this package and its libraries, the mpiexec that fits them, the numbers of
        ranks, threads and cores, and the folder for compiled code.

    Examples
    --------
    >>> apm_fem.info()["apm_fem"] == apm_fem.__version__
    True
    """
    from apm_fem.storage.provenance import installation

    return installation()
