"""This module applies the user's PETSc options, apart from those of the calling program.

An option that has no effect is reported, never ignored.
"""

import ctypes
import os
import re
import shlex
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

from apm_fem.errors import InputError, require
from apm_fem.fem.backend import PETSc

# petsc4py cannot swap the options database, and its older versions cannot tell what was used.
_PETSC = ctypes.CDLL(PETSc.__file__)


@dataclass
class _Request:
    """A `_Request` holds what one `petsc_options` block must still check, and do when it ends."""

    unchecked: list[str]
    warn: Callable[[str, str], None] | None
    log_file: str | None = None
    at_end: ExitStack = field(default_factory=ExitStack)


_requests: list[_Request] = []


@contextmanager
def petsc_options(text: str, warn: Callable[[str, str], None] | None = None) -> Iterator[None]:
    """Make PETSc see only the options in PETSC_OPTIONS and in `text` within this block.

    The first scheme that is built in the block refuses the options in `text` that it does not use.
    If `warn` is given, it only warns of them.
    """
    _require_dashes(text)
    with _empty_database(), as_input_error():
        PETSc.Options().insertString(text)
        given = {name.lower(): value for name, value in PETSc.Options().getAll().items()}
    # Unused options are refused, so -options_left would have nothing to list.
    request = _Request([name for name in given if name not in ("log_view", "options_left")], warn)
    if "log_view" in given:
        request.log_file = _log_file(given["log_view"] or "")
        PETSc.Log.begin()
    with _empty_database():
        with as_input_error():
            PETSc.Options().insertString(os.environ.get("PETSC_OPTIONS", ""))
            PETSc.Options().insertString(text)
        _requests.append(request)
        try:
            yield
        finally:
            _requests.pop()
        # This is collective, so it is skipped after an error, which may be one rank's alone.
        request.at_end.close()


@contextmanager
def on_by_default(name: str) -> Iterator[None]:
    """Turn an option on for the objects made in this block, unless the user has set it.

    A version of PETSc that lacks the option ignores it.
    """
    database = PETSc.Options()
    is_given = database.hasName(name)
    if not is_given:
        database[name] = True
    try:
        yield
    finally:
        if not is_given:
            del database[name]


def has_unchecked() -> bool:
    """Return whether the user gave options that `refuse_unused` has yet to check."""
    return bool(_requests and _requests[-1].unchecked)


def refuse_unused(comm: Any) -> None:
    """Refuse the options that no rank has used. Call this on all ranks once the solver is set up."""
    if not _requests:
        return
    request = _requests[-1]
    names, request.unchecked = request.unchecked, []
    used = comm.allreduce([name for name in names if _was_used(name)])
    unused = [f"-{name}" for name in names if name not in used]
    message = (
        f"This run's solver has no use for {', '.join(unused)} in --petsc-options. Check the "
        "spelling, and that the chosen -ksp_type and -pc_type take it on this number of ranks. "
        "What PETSc reads as it starts, such as -info, belongs in the variable PETSC_OPTIONS."
    )
    require(request.warn or not unused, message)
    if request.warn and unused:
        request.warn("options", message)
    if request.log_file is not None:
        with as_input_error():
            viewer = PETSc.Viewer().createASCII(request.log_file, comm=comm)
        request.log_file = None
        request.at_end.callback(viewer.destroy)
        request.at_end.callback(PETSc.Log.view, viewer)


@contextmanager
def as_input_error() -> Iterator[None]:
    try:
        yield
    except PETSc.Error as error:
        reason = str(error).strip().splitlines()[-1]
        raise InputError(f"PETSc refused its options ({reason}). Check --petsc-options.") from None


@contextmanager
def _empty_database() -> Iterator[None]:
    database = ctypes.c_void_p()
    _PETSC.PetscOptionsCreate(ctypes.byref(database))
    _PETSC.PetscOptionsPush(database)
    try:
        yield
    finally:
        _PETSC.PetscOptionsPop()
        _PETSC.PetscOptionsDestroy(ctypes.byref(database))


def _was_used(name: str) -> bool:
    used = ctypes.c_int(0)
    _PETSC.PetscOptionsUsed(None, name.encode(), ctypes.byref(used))
    return bool(used)


def _require_dashes(text: str) -> None:
    """PETSc skips a word that is neither an option nor the value of one."""
    try:
        words = shlex.split(text)
    except ValueError as error:
        raise InputError(f"--petsc-options {text!r} cannot be read: {error}.") from None
    for before, word in zip(["", *words], words):
        require(
            any(re.match("-[a-zA-Z]", candidate) for candidate in (before, word)),
            f"{word!r} in --petsc-options is neither an option, which begins with one dash, nor "
            "the value of one.",
        )


def _log_file(viewer: str) -> str:
    match = re.fullmatch("(?:ascii)?(?::([^:]*))?", viewer)
    if match is None:
        raise InputError(
            f"--petsc-options takes -log_view alone or with :FILE, but not with {viewer}. "
            "Other formats belong in the variable PETSC_OPTIONS."
        )
    return match[1] or "stdout"
