"""This module starts MPI only when it is needed, and makes all ranks fail together."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar
from typing import Any, TypeVar

from apm_fem.errors import InputError, NumericalError
from apm_fem.launch.launchers import environment_for_mpi, may_have_other_ranks

if sys.platform == "win32":
    raise ImportError("apm_fem needs the locks and signals of Linux or macOS. On Windows, use WSL.")

Result = TypeVar("Result")
_IN_TURN = 7411  # the tag of the messages of `in_turn_on_root`
_this_rank_only = ContextVar("this_rank_only", default=False)


def without_dolfinx(error: ImportError) -> InputError:
    return InputError(
        f"DOLFINx is not installed, or a part of it is missing ({error}). On Linux x86_64 with "
        "Python 3.12 or newer, `pip install dolfinx-solver-real` brings it; elsewhere run "
        "`make setup`, or see docs/install.md."
    )


def world() -> Any:
    return _mpi().COMM_WORLD


def own_rank() -> Any:
    return _mpi().COMM_SELF


def _mpi() -> Any:
    try:
        with nullcontext() if "mpi4py.MPI" in sys.modules else environment_for_mpi():
            from mpi4py import MPI
    except ImportError as error:
        raise without_dolfinx(error) from None
    return MPI


class SerialCommunicator:
    """This stands in for an MPI communicator in a process that works by itself."""

    rank, size = 0, 1

    def bcast(self, value: Any) -> Any:
        return value

    def allreduce(self, value: Any, op: Any = None) -> Any:
        return value

    def gather(self, value: Any) -> list[Any]:
        return [value]

    allgather = gather


@contextmanager
def on_this_rank_only() -> Iterator[None]:
    """Make commands ignore the other ranks meanwhile, because those have tasks of their own."""
    token = _this_rank_only.set(True)
    try:
        yield
    finally:
        _this_rank_only.reset(token)


def is_on_this_rank_only() -> bool:
    return _this_rank_only.get()


def current_communicator() -> Any:
    """Return the communicator of this MPI job, or a serial one if there is only one process.

    MPI is asked only if it runs already, or if a launcher may have started this process.
    """
    if not is_on_this_rank_only() and ("mpi4py.MPI" in sys.modules or may_have_other_ranks()):
        with suppress(InputError):  # Without MPI there is no job to be in.
            if _mpi().Is_initialized() and not _mpi().Is_finalized() and world().size > 1:
                return world()
    return SerialCommunicator()


def on_root(comm: Any, action: Callable[[], Result]) -> Result | None:
    """Run `action` on rank 0, which gets its result. If it fails, every rank raises."""
    result, failure = None, None
    if comm.rank == 0:
        try:
            result = action()
        except Exception as error:
            failure = error
    _raise_together(failure, comm.bcast(_portable(failure)))
    return result


def from_root(comm: Any, action: Callable[[], Result]) -> Result:
    """Run `action` on rank 0, and give every rank its result or its error."""
    return for_large_messages(comm).bcast(on_root(comm, action))


def for_large_messages(comm: Any) -> Any:
    """Return a communicator that can send a pickle of over 2 GiB, which MPI 3 by itself cannot."""
    if comm.size == 1 or _mpi().Get_version() >= (4, 0):
        return comm
    from mpi4py.util import pkl5

    return pkl5.Intracomm(comm)


def on_all(comm: Any, action: Callable[[], Result]) -> Result:
    """Run `action`, which must not communicate, on every rank. If one fails, all raise."""
    result: Any = None
    failure = None
    try:
        result = action()
    except Exception as error:
        failure = error
    _raise_together(failure, next(filter(None, comm.allgather(_portable(failure))), None))
    return result


def in_turn_on_root(
    comm: Any, rounds: Sequence[Iterable[Any]], consume: Callable[[Iterable[Any]], Result]
) -> Result | None:
    """Call `consume` on rank 0 with the items of all ranks, which arrive one at a time.

    In each of the `rounds` the ranks send their items in order. If it fails, every rank raises.
    """

    def received() -> Iterator[Any]:
        for own in rounds:
            yield from own
            for rank in range(1, comm.size):
                while message := comm.recv(source=rank, tag=_IN_TURN):
                    yield message[0]

    def consume_all() -> Result:
        items = received()
        try:
            return consume(items)
        finally:
            for _ in items:  # After a failure the others still wait to be heard.
                pass

    for own in rounds if comm.rank else ():
        for item in own:
            comm.ssend([item], 0, _IN_TURN)  # synchronous, or rank 0 would buffer them all
        comm.ssend([], 0, _IN_TURN)
    return on_root(comm, consume_all)


def _portable(error: Exception | None) -> Exception | None:
    """Return a stand-in for the error that is sure to survive pickling."""
    if error is None or isinstance(error, InputError | NumericalError | OSError):
        return error
    return RuntimeError(f"Another rank failed with {error!r}")


def _raise_together(own: Exception | None, shared: Exception | None) -> None:
    failure = own or shared
    if failure is not None:
        raise failure
