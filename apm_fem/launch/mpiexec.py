"""This module starts MPI ranks with the mpiexec that belongs to this installation."""

import ctypes
import importlib.util
import os
import pickle
import secrets
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any, TypeVar

from apm_fem.errors import InputError, NumericalError, require
from apm_fem.launch.agreement import EXPECTED_ERRORS, ending_together, require_same_formulas
from apm_fem.launch.communicators import (
    current_communicator,
    from_root,
    is_on_this_rank_only,
    on_all,
    on_root,
    world,
)
from apm_fem.launch.environment import cache_folder
from apm_fem.launch.job import die_of_unheard_stops, on_stop_signals
from apm_fem.launch.launchers import claimed_ranks, environment_outside_job, is_slurms_terminal_task
from apm_fem.launch.threads import PETSC_LOCK

Result = TypeVar("Result")
Settings = TypeVar("Settings")
_OPEN_MPI_DEFAULTS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",  # as in a container
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_hwloc_base_binding_policy": "none",  # or all small jobs share the first cores
    "PRTE_MCA_hwloc_default_binding_policy": "none",
}
_FOREIGN = (
    "A launcher started {} processes, but they do not see each other and would each run a separate "
    "copy: it does not suit this installation's MPI. "
)


def mpiexec() -> str | None:
    # An environment that is built on conda's has its MPI. Elsewhere a loaded module goes first.
    homes = [sys.prefix, *[sys.base_prefix] * Path(sys.base_prefix, "conda-meta").is_dir()]
    beside_python = (Path(home, "bin", "mpiexec") for home in homes)
    return next((str(path) for path in beside_python if path.exists()), shutil.which("mpiexec"))


def may_start_ranks() -> bool:
    """Tell whether MPI is installed, and this process is neither a rank nor a launcher's copy."""
    is_free = (
        not is_on_this_rank_only() and current_communicator().size == 1 and claimed_ranks() == 1
    )
    return bool(is_free and importlib.util.find_spec("mpi4py") and mpiexec())


def on_ranks(
    ranks: int | None, function: Callable[[Settings], Result], settings: Settings
) -> Result:
    """Return `function(settings)`, computed on this job's ranks or on that many new ones."""
    comm = current_communicator()
    if comm.size > 1:
        require(
            ranks in (None, comm.size),
            f"ranks = {ranks}, but the launcher started {comm.size}. Give only one of the two.",
        )
        require_same_formulas(comm, [settings])
    elif not is_on_this_rank_only():
        require(
            claimed_ranks() == 1 or ranks == 1 or (ranks and is_slurms_terminal_task()),
            _FOREIGN.format(claimed_ranks())
            + "For one job, use --ranks in place of that launcher, or the mpiexec that `apm-fem "
            "info` names. For independent tasks, give each `--ranks 1`.",
        )
        if ranks and ranks > 1:
            return _on_new_ranks(ranks, (function, settings))
    turn = PETSC_LOCK if getattr(settings, "needs_mpi", False) else nullcontext()
    with turn, ending_together(comm):
        return function(settings)


def _on_new_ranks(ranks: int, call: tuple[Any, Any]) -> Any:
    """Start the ranks, and return or raise what they reply.

    Rank 0 may be on another host, so the request and the reply are files that it can see. It
    borrows this process's global random generators, as if it were this process.
    """
    from apm_fem.launch.sending import pickled, random_state, set_random_state

    packed = pickled(call)
    try:
        descriptor, name = tempfile.mkstemp(prefix=".apm-fem-request-", dir=Path.cwd())
    except OSError:
        descriptor, name = tempfile.mkstemp(prefix="request-", dir=cache_folder())
    # Only the request tells this name, so that no other user can put a pickle there.
    request, reply = Path(name), Path(name).with_name(f".apm-fem-reply-{secrets.token_hex(16)}")
    try:
        with open(descriptor, "wb") as file:
            pickle.dump((sys.path, reply, random_state(), packed), file)
        server = [sys.executable, "-P", "-m", __name__, str(ranks), name]
        code, was_stopped = _launch(["-n", str(ranks), *server])
        outcome = _death(code, was_stopped)
        with suppress(FileNotFoundError, EOFError, pickle.UnpicklingError):
            outcome, state = pickle.loads(reply.read_bytes())
            set_random_state(state)
    finally:
        request.unlink(missing_ok=True)
        reply.unlink(missing_ok=True)
    if isinstance(outcome, BaseException):
        raise outcome
    return outcome


def _death(code: int, was_stopped: bool) -> BaseException:
    if was_stopped:
        return KeyboardInterrupt()
    kind = InputError if code == 2 else NumericalError
    return kind(f"The MPI job died with the exit code {code}; see its output.")


def _launch(arguments: list[str]) -> tuple[int, bool]:
    """Run mpiexec, and return its exit code and whether a stop was asked for.

    On SIGTERM or Ctrl-C, Open MPI kills its ranks within a second. So mpiexec hears neither, and
    gets SIGUSR1, which MPICH and Open MPI both just pass on.
    """
    launcher, stops = mpiexec(), list[bool]()
    if launcher is None:
        raise InputError("No mpiexec is beside this Python or on the PATH. See docs/install.md.")

    def prepare_child() -> None:
        _die_with_parent()
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])  # Slurm sends it to all

    def stop() -> None:
        stops.append(True)
        process.send_signal(signal.SIGUSR1)

    process = subprocess.Popen(
        [launcher, *arguments],
        stdin=subprocess.DEVNULL,
        env=job_environment(),
        start_new_session=True,
        preexec_fn=prepare_child,
    )
    with on_stop_signals(stop):
        return process.wait(), bool(stops)


def job_environment() -> dict[str, str]:
    """Return the environment of a new job, which must run this copy of the package."""
    variables = environment_outside_job()
    if "SLURM_STEP_ID" in variables:  # mpiexec calls srun, which would wait for this step's cores
        variables.setdefault("SLURM_OVERLAP", "1")
    package_root = str(Path(__file__).parents[2])
    if not package_root.endswith("-packages"):
        paths = filter(None, [package_root, os.getenv("PYTHONPATH")])
        variables["PYTHONPATH"] = os.pathsep.join(paths)
    return _OPEN_MPI_DEFAULTS | variables


def _die_with_parent() -> None:
    if sys.platform == "linux":
        set_parent_death_signal = 1
        ctypes.CDLL(None).prctl(set_parent_death_signal, signal.SIGKILL)


def _serve(ranks: int, request: Path) -> None:
    die_of_unheard_stops()
    from apm_fem.launch.sending import random_state, set_random_state, unpickled

    comm = world()
    require(
        comm.size == ranks,
        _FOREIGN.format(ranks) + f"It is {mpiexec()}: put the right one first on the PATH.",
    )
    paths, reply, state, packed = from_root(comm, lambda: _taken(request))
    # The caller's modules, in which a law or a function may lie, must be found here too.
    sys.path += [path for path in paths if path not in sys.path]
    outcome: Any
    try:
        with ending_together(comm):
            function, settings = on_all(comm, lambda: unpickled(packed))
            if comm.rank == 0:
                set_random_state(state)
            outcome = function(settings)
    except EXPECTED_ERRORS as error:
        outcome = error

    def answer() -> None:
        try:
            reply.write_bytes(pickle.dumps((outcome, random_state())))
        except OSError as error:  # On a full disk, the outcome is what tells the user so.
            cause = outcome if isinstance(outcome, Exception) else f"Cannot write {reply}: {error}"
            raise InputError(str(cause)) from None

    on_root(comm, answer)


def _taken(request: Path) -> Any:
    """Read the request and remove it at once, so that a kill leaves nothing behind."""
    require(request.exists(), f"Rank 0 cannot see {request.parent}. Work in a shared folder.")
    content = request.read_bytes()
    request.unlink()
    return pickle.loads(content)


if __name__ == "__main__":
    try:
        _serve(int(sys.argv[1]), Path(sys.argv[2]))
    except InputError as refusal:
        if current_communicator().rank == 0:
            print(refusal, file=sys.stderr)
        sys.exit(2)
