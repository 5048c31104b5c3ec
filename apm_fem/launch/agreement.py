"""Makes sure that the ranks of one job were all asked the same."""

import functools
import os
from collections.abc import Mapping
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

from apm_fem.errors import require


def require_same_on_all(comm: Any, values: Mapping[str, Any]) -> None:
    if comm.size == 1:
        return
    each = comm.allgather({name: _described(value) for name, value in values.items()})
    differing = {
        name for own in each for name in {*own, *each[0]} if own.get(name) != each[0].get(name)
    }
    require(
        not differing,
        f"The ranks of this MPI job differ in {', '.join(sorted(differing))}, but they work on one "
        "problem together. Give all the same settings; for many small runs use `sweep`.",
    )


def _described(value: Any, depth: int = 4) -> Any:
    """What tells values apart across processes. Of a function: its code and the data that it reads."""
    if isinstance(value, Path):
        return os.path.abspath(value)
    if isinstance(value, str | bytes | int | float | None):
        return repr(value)
    if hasattr(value, "tobytes") and not isinstance(value, type):
        return value.tobytes()
    if isinstance(value, CodeType):
        return value.co_code, _described(value.co_consts, depth)
    if depth == 0:
        return None
    if isinstance(value, Mapping):
        return {str(name): _described(entry, depth - 1) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_described(entry, depth - 1) for entry in value]
    if isinstance(value, functools.partial):
        return _described([value.func, value.args, value.keywords], depth)
    if isinstance(value, FunctionType):
        read = [value.__globals__.get(name) for name in value.__code__.co_names]
        read += [cell.cell_contents for cell in value.__closure__ or ()]
        return _described([value.__code__, value.__defaults__, value.__kwdefaults__, *read], depth)
    return getattr(value, "__qualname__", type(value).__qualname__)
