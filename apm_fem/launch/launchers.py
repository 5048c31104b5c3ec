"""What launchers leave in the environment.

Children inherit it, so it only tells whether MPI is worth asking. MPI says who is in the job.
"""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_COUNTS = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_WITHOUT_COUNT = ("PMI_PORT", "PMI_CONTROL_PORT", "PMIX_RANK", "PALS_RANKID", "ALPS_APP_PE")
_OF_MPIEXEC = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_SIZE", "PALS_RANKID")
_OF_A_RANK = (
    *("PMI_", "PMIX_", "MPI_LOCAL", "HYDI_", "PALS_RANKID", "ALPS_APP_PE", "SLURM_STEP_NUM_TASKS"),
    *("OMPI_COMM_WORLD_", "OMPI_MCA_orte_ess_", "OMPI_MCA_orte_launch", "OMPI_MCA_orte_hnp_uri"),
    *("OMPI_MCA_orte_local_daemon_uri", "OMPI_MCA_orte_app_num", "OMPI_MCA_orte_num_nodes"),
    *("OMPI_MCA_orte_jobfam_session_dir", "OMPI_MCA_orte_top_session_dir"),
    *("OMPI_MCA_orte_precondition_transports", "OMPI_MCA_orte_bound_at_launch"),
)
_OF_THE_USER = ("PMIX_MCA_", "PMIX_INSTALL_PREFIX", "PMIX_PREFIX", "OMPI_MCA_orte_launch_agent")


def claimed_ranks() -> int:
    """The most processes that any launcher around this one says it started."""
    counts = (os.environ.get(name, "") for name in _COUNTS)
    return 1 if _are_inherited() else max([1, *(int(n) for n in counts if n.isdigit())])


def may_have_company() -> bool:
    uncounted = any(name in os.environ for name in _WITHOUT_COUNT)
    return claimed_ranks() > 1 or (uncounted and not _are_inherited())


def is_started_by_launcher() -> bool:
    """Itself, and not by a script or a shell that a launcher started."""
    names = (*_COUNTS, *_WITHOUT_COUNT, "PMI_RANK", "SLURM_STEP_ID")
    own = {os.fsencode(f"{name}={os.environ[name]}") for name in names if name in os.environ}
    with suppress(OSError):  # Slurm's daemon belongs to another user.
        return not own <= set(Path(f"/proc/{os.getppid()}/environ").read_bytes().split(b"\0"))
    return True


def is_slurms_terminal_task() -> bool:
    """`srun --pty` counts all its tasks, though only the first has the user's shell."""
    variables = os.environ
    by_mpiexec = any(name in variables for name in _OF_MPIEXEC)
    return "SLURM_PTY_PORT" in variables and variables.get("SLURM_PROCID") == "0" and not by_mpiexec


def outside_any_job() -> dict[str, str]:
    """The environment without what would make a process join a job. Users' own options stay."""
    # Open MPI sets these two for its ranks, and a user may set them for other reasons.
    chosen = ("OMPI_MCA_ess", "OMPI_MCA_pmix") if "PMIX_RANK" in os.environ else ()
    return {
        name: value
        for name, value in os.environ.items()
        if name.startswith(_OF_THE_USER) or not (name.startswith(_OF_A_RANK) or name in chosen)
    }


@contextmanager
def environment_for_mpi() -> Iterator[None]:
    """While it starts, and no longer: later jobs may be of another shape."""
    before = dict(os.environ)
    wanted = dict(before)
    if _are_inherited():
        wanted = {k: x for k, x in outside_any_job().items() if not k.startswith("SLURM_")}
    on_this_host = "PMI_PORT" not in before and before.get("MPI_LOCALNRANKS")
    if not may_have_company() or (on_this_host and on_this_host == before.get("PMI_SIZE")):
        # Keep UCX from probing network cards that a job on one host does not need: that can crash.
        wanted.setdefault("UCX_TLS", "self,sm")
    elif _has_mpich_from_pypi():
        # Between hosts its UCX loses receives from MPI_ANY_SOURCE, and PETSc's set-up then hangs.
        wanted.setdefault("MPIR_CVAR_CH4_NETMOD", "ofi")
    _change(before, wanted)
    try:
        yield
    finally:
        _change(wanted, before)


def _has_mpich_from_pypi() -> bool:
    from importlib import metadata

    return any(metadata.distributions(name="mpich"))


def _change(old: dict[str, str], new: dict[str, str]) -> None:
    for name in old.keys() - new.keys():
        os.environ.pop(name, None)
    os.environ.update(new.items() - old.items())


def _are_inherited() -> bool:
    """From a rank that kept its line to the launcher, or from an interactive shell."""
    if (descriptor := os.environ.get("PMI_FD", "")).isdigit():
        try:
            if not stat.S_ISSOCK(os.fstat(int(descriptor)).st_mode):
                return True
        except OSError:
            return True
    return is_slurms_terminal_task() and _has_terminal() and not is_started_by_launcher()


def _has_terminal() -> bool:
    """The tasks of an `srun` typed in that shell inherit its variables, but not its terminal."""
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY))
    except OSError:
        return False
    return True
