"""Starts MPI ranks with the mpiexec that belongs to this installation."""

import ctypes
import os
import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, TypeVar

from apm_fem.errors import InputError, Interrupted, NumericalError, require
from apm_fem.launch.communicators import from_root, world
from apm_fem.launch.environment import launched_rank, launched_ranks
from apm_fem.launch.job import on_stop_signals
from apm_fem.launch.threads import PETSC_TURN

Result = TypeVar("Result")
Settings = TypeVar("Settings")
_RAISED_ON_ALL_RANKS = (InputError, NumericalError, Interrupted)
_OPEN_MPI_DEFAULTS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",  # as in a container
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def mpiexec() -> str | None:
    beside_python = Path(sys.prefix, "bin", "mpiexec")
    return str(beside_python) if beside_python.exists() else shutil.which("mpiexec")


def on_ranks(
    ranks: int | None, function: Callable[[Settings], Result], settings: Settings
) -> Result:
    """`function(settings)` on that many ranks: those of this job, or of a new one."""
    launched = launched_ranks()
    if launched > 1 or ranks in (None, 1):
        require(
            ranks in (None, launched),
            f"ranks = {ranks}, but the launcher started {launched}. Give only one of the two.",
        )
        turn = PETSC_TURN if getattr(settings, "needs_mpi", False) else nullcontext()
        with turn, _aborting_on_surprise():
            return function(settings)
    with tempfile.TemporaryDirectory() as folder:
        request, reply = Path(folder, "request"), Path(folder, "reply")
        request.write_bytes(pickle.dumps((sys.path, _packed((function, settings)))))
        server = [sys.executable, "-P", "-m", __name__, str(request), str(reply)]
        code = _launch(["-n", str(ranks), *server])
        if not reply.exists():
            raise NumericalError(f"The MPI job died with the exit code {code}; see its output.")
        outcome = pickle.loads(reply.read_bytes())
    if isinstance(outcome, BaseException):
        raise outcome
    return outcome


def _packed(request: object) -> bytes:
    """With the code of the user's own functions and classes."""
    import cloudpickle

    try:
        return cloudpickle.dumps(request)
    except Exception as error:
        raise InputError(
            f"A function or class among the settings cannot be sent to new ranks ({error}). "
            "Start the script itself with mpiexec."
        ) from None


@contextmanager
def _aborting_on_surprise() -> Iterator[None]:
    """An error that the other ranks may not share ends the job, or they would wait for ever."""
    try:
        yield
    except _RAISED_ON_ALL_RANKS:
        raise
    except BaseException:
        if launched_ranks() == 1:
            raise
        print(f"Rank {world().rank} failed:\n{traceback.format_exc()}", file=sys.stderr, flush=True)
        world().Abort(1)


def _launch(arguments: list[str]) -> int:
    launcher = mpiexec()
    if launcher is None:
        raise InputError("No mpiexec is beside this Python or on the PATH. See docs/install.md.")
    process = subprocess.Popen(
        [launcher, *arguments],
        stdin=subprocess.DEVNULL,
        env=job_environment(),
        # Ctrl-C must reach it once, through us: Open MPI takes a second signal as an abort.
        start_new_session=True,
        preexec_fn=die_with_parent,
    )
    with on_stop_signals(process.terminate):
        return process.wait()


def job_environment() -> dict[str, str]:
    """The variables of a new job, which must run this copy of the package."""
    # If this process has started MPI, its variables would make the new job join that one.
    joining = ("PMIX_", "OMPI_MCA_ess", "OMPI_MCA_orte", "OMPI_MCA_pmix")
    variables = {name: value for name, value in os.environ.items() if not name.startswith(joining)}
    package_root = str(Path(__file__).parents[2])
    if not package_root.endswith("-packages"):
        paths = filter(None, [package_root, os.getenv("PYTHONPATH")])
        variables["PYTHONPATH"] = os.pathsep.join(paths)
    return _OPEN_MPI_DEFAULTS | variables


def die_with_parent() -> None:
    if sys.platform == "linux":
        set_parent_death_signal = 1
        ctypes.CDLL(None).prctl(set_parent_death_signal, signal.SIGKILL)


def _serve(request: Path, reply: Path) -> None:
    outcome: Any
    try:
        # The caller's modules, in which a law or a function may lie, must be found here too.
        paths, packed = pickle.loads(from_root(world(), request.read_bytes))
        sys.path += [path for path in paths if path not in sys.path]
        function, settings = pickle.loads(packed)
        with _aborting_on_surprise():
            outcome = function(settings)
    except _RAISED_ON_ALL_RANKS as error:
        outcome = error
    if launched_rank() == 0:
        reply.write_bytes(pickle.dumps(outcome))


if __name__ == "__main__":
    _serve(*map(Path, sys.argv[1:]))
