"""This module reads the environment variables that MPI launchers and Slurm set.

Child processes inherit them, so they only tell whether it is worth starting MPI. Only MPI itself
can say which processes belong to the job.
"""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_VARIABLES_WITHOUT_SIZE = (
    "PMI_PORT",
    "PMI_CONTROL_PORT",
    "PMIX_RANK",
    "PALS_RANKID",
    "ALPS_APP_PE",
)
_MPIEXEC_VARIABLES = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_SIZE", "PALS_RANKID")
_RANK_PREFIXES = (
    *("PMI_", "PMIX_", "MPI_LOCAL", "HYDI_", "PALS_RANKID", "ALPS_APP_PE", "SLURM_STEP_NUM_TASKS"),
    *("OMPI_COMM_WORLD_", "OMPI_MCA_orte_ess_", "OMPI_MCA_orte_launch", "OMPI_MCA_orte_hnp_uri"),
    *("OMPI_MCA_orte_local_daemon_uri", "OMPI_MCA_orte_app_num", "OMPI_MCA_orte_num_nodes"),
    *("OMPI_MCA_orte_jobfam_session_dir", "OMPI_MCA_orte_top_session_dir"),
    *("OMPI_MCA_orte_precondition_transports", "OMPI_MCA_orte_bound_at_launch"),
)
_USER_OPTION_PREFIXES = (
    "PMIX_MCA_",
    "PMIX_INSTALL_PREFIX",
    "PMIX_PREFIX",
    "OMPI_MCA_orte_launch_agent",
)


def claimed_ranks() -> int:
    """Return the greatest number of processes that an enclosing launcher says it started."""
    counts = (os.environ.get(name, "") for name in _SIZE_VARIABLES)
    return 1 if _variables_are_inherited() else max([1, *(int(n) for n in counts if n.isdigit())])


def may_have_other_ranks() -> bool:
    """Return whether this process may be one of several ranks of a job."""
    uncounted = any(name in os.environ for name in _VARIABLES_WITHOUT_SIZE)
    return claimed_ranks() > 1 or (uncounted and not _variables_are_inherited())


def is_started_by_launcher() -> bool:
    """Return whether a launcher started this process directly, not through a script or shell."""
    names = (*_SIZE_VARIABLES, *_VARIABLES_WITHOUT_SIZE, "PMI_RANK", "SLURM_STEP_ID")
    own = {os.fsencode(f"{name}={os.environ[name]}") for name in names if name in os.environ}
    with suppress(OSError):  # Slurm's daemon belongs to another user.
        return not own <= set(Path(f"/proc/{os.getppid()}/environ").read_bytes().split(b"\0"))
    return True


def is_slurms_terminal_task() -> bool:
    """Return whether this is the task of `srun --pty` that has the user's shell.

    Slurm's variables count all tasks of that step, although only the first runs the shell.
    """
    variables = os.environ
    by_mpiexec = any(name in variables for name in _MPIEXEC_VARIABLES)
    return "SLURM_PTY_PORT" in variables and variables.get("SLURM_PROCID") == "0" and not by_mpiexec


def environment_outside_job() -> dict[str, str]:
    """Return the environment without the variables that would make a process join a job.

    The user's own MPI options are kept.
    """
    # Open MPI sets these two for its ranks, and a user may set them for other reasons.
    chosen = ("OMPI_MCA_ess", "OMPI_MCA_pmix") if "PMIX_RANK" in os.environ else ()
    return {
        name: value
        for name, value in os.environ.items()
        if name.startswith(_USER_OPTION_PREFIXES)
        or not (name.startswith(_RANK_PREFIXES) or name in chosen)
    }


@contextmanager
def environment_for_mpi() -> Iterator[None]:
    """Set the variables that MPI needs while it starts, and restore them afterwards.

    They must not stay, because a later job may be laid out differently over the hosts.
    """
    before = dict(os.environ)
    wanted = dict(before)
    if _variables_are_inherited():
        wanted = {k: x for k, x in environment_outside_job().items() if not k.startswith("SLURM_")}
    on_this_host = "PMI_PORT" not in before and before.get("MPI_LOCALNRANKS")
    if not may_have_other_ranks() or (on_this_host and on_this_host == before.get("PMI_SIZE")):
        # Keep UCX from probing network cards that a job on one host does not need: that can crash.
        wanted.setdefault("UCX_TLS", "self,sm")
    elif _has_mpich_from_pypi():
        # Between hosts its UCX loses receives from MPI_ANY_SOURCE, and PETSc's set-up then hangs.
        wanted.setdefault("MPIR_CVAR_CH4_NETMOD", "ofi")
    _change_environment(before, wanted)
    try:
        yield
    finally:
        _change_environment(wanted, before)


def _has_mpich_from_pypi() -> bool:
    from importlib import metadata

    return any(metadata.distributions(name="mpich"))


def _change_environment(old: dict[str, str], new: dict[str, str]) -> None:
    for name in old.keys() - new.keys():
        os.environ.pop(name, None)
    os.environ.update(new.items() - old.items())


def _variables_are_inherited() -> bool:
    """Return whether the launcher's variables describe an ancestor, and not this process.

    The ancestor is either a rank that did not pass on its socket to the launcher, or an interactive
    Slurm shell.
    """
    if (descriptor := os.environ.get("PMI_FD", "")).isdigit():
        try:
            if not stat.S_ISSOCK(os.fstat(int(descriptor)).st_mode):
                return True
        except OSError:
            return True
    return is_slurms_terminal_task() and _has_terminal() and not is_started_by_launcher()


def _has_terminal() -> bool:
    """Return whether this process has a controlling terminal.

    The tasks of an `srun` typed in an interactive shell inherit its variables, but not its
    terminal.
    """
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY))
    except OSError:
        return False
    return True
