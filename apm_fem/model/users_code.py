"""This module loads a class or function given as "FILE.py:name", and locates errors in it."""

import hashlib
import importlib.util
import inspect
import linecache
import sys
import sysconfig
import threading
import traceback
import types
import uuid
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from apm_fem.errors import InputError, require
from apm_fem.model.tracing import TracingError

_LOADING = threading.RLock()
_visit = [uuid.uuid4()]


def forget_modules() -> None:
    """Make later references run their files anew, since the data that those read may have changed."""
    _visit[0] = uuid.uuid4()


class SourceReference(str):
    """A `SourceReference` is the text "FILE.py:name" together with the contents of the file.

    The file is read once, so a later edit does not change a model that was already made.
    """

    path: str
    source: bytes
    visit: uuid.UUID


def names_a_file(value: Any) -> bool:
    """Return whether a setting is meant as "FILE.py:name", and not as a built-in name."""
    return isinstance(value, str) and (":" in value or value.lower().endswith(".py"))


def read_source(reference: str) -> SourceReference:
    """Return the reference with its file's present contents, unless it has contents already."""
    if isinstance(reference, SourceReference):
        return reference
    file, _, name = reference.rpartition(":")
    require(
        file and name.strip().isidentifier(),
        f"{reference!r} does not say what to take from the file. Write FILE.py:name.",
    )
    with_source = SourceReference(reference)
    with_source.visit = _visit[0]
    try:
        path = Path(file).expanduser().absolute()
        with_source.path, with_source.source = str(path), path.read_bytes()
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(f"Cannot read {file}: {getattr(error, 'strerror', error)}.") from None
    return with_source


def load(reference: str) -> Any:
    """Return the object that "FILE.py:name" refers to."""
    with_source, name = read_source(reference), reference.rpartition(":")[2].strip()
    with _LOADING:
        module = _module(with_source.path, with_source.source, with_source.visit)
    defined = [
        key for key, x in vars(module).items() if getattr(x, "__module__", "") == module.__name__
    ]
    require(
        hasattr(module, name),
        f"{with_source.path} has no {name!r}. "
        f"It defines: {', '.join(defined) or 'no class or function'}.",
    )
    return getattr(module, name)


@lru_cache(maxsize=32)
def _module(path: str, source: bytes, visit: uuid.UUID) -> types.ModuleType:
    """Run a module from its text, which leaves no stale bytecode and does not touch `sys.path`."""
    try:
        is_utf_16 = source.startswith((b"\xff\xfe", b"\xfe\xff"))
        text = source.decode("utf-16") if is_utf_16 else importlib.util.decode_source(source)
        linecache.cache[path] = (len(text), None, text.splitlines(keepends=True), path)
        code = compile(text, path, "exec", dont_inherit=True)
    except SyntaxError as error:
        where = source_line(path, error.lineno) if error.lineno else ""
        raise InputError(f"{path} is not valid Python: {error.msg}.{where}") from None
    except ValueError as error:
        raise InputError(f"{path} is not Python in UTF-8: {error}.") from None
    module = types.ModuleType(f"_apm_fem_user_{hashlib.sha256(source).hexdigest()[:12]}")
    module.__file__ = path
    require(
        module.__name__ not in sys.modules,
        'it loads itself. Put what it runs under `if __name__ == "__main__":`',
    )
    # Dataclasses need the module in `sys.modules` while it runs. It is removed afterwards, so that
    # cloudpickle sends its code to other processes, and not only its name.
    sys.modules[module.__name__] = module
    try:
        exec(code, vars(module))
    except (Exception, SystemExit) as error:
        raise user_code_error(f"{path} cannot be loaded", error, None) from None
    finally:
        del sys.modules[module.__name__]
    return module


def user_code_error(subject: str, error: BaseException, function: Any) -> InputError:
    """Return an `InputError` that reports an exception in a user's code.

    The message names the innermost line of the traceback that is the user's own. If there is none,
    it names the line at which `function` returns.
    """
    libraries = Path(__file__).parents[1], Path(np.__file__).parent
    standard, installed = sysconfig.get_path("stdlib"), sysconfig.get_path("purelib")
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not any(Path(frame.filename).is_relative_to(folder) for folder in libraries)
        and not frame.filename.startswith((standard, installed, "<frozen", "<__array"))
        # A dataclass generates these methods.
        and not (frame.filename == "<string>" and frame.name in ("__init__", "__setattr__"))
    ]
    where = source_line(frames[-1].filename, frames[-1].lineno) if frames else return_line(function)
    plain = isinstance(error, TracingError | InputError)
    cause = str(error) if plain else f"{type(error).__name__}: {error}"
    return InputError(f"{subject}: {cause.rstrip('.')}.{where}")


def return_line(function: Any) -> str:
    """Return the end of a message that shows the last `return` line of a function."""
    code = getattr(inspect.unwrap(getattr(function, "func", function)), "__code__", None)
    if code is None:
        return ""
    lines = sorted({line for *_, line in code.co_lines() if line})
    returns = [line for line in lines if "return" in linecache.getline(code.co_filename, line)]
    return source_line(code.co_filename, (returns or lines)[-1])


def source_line(file: str, line: int | None) -> str:
    """Return the end of a message that shows a file's name, a line number and that line."""
    text = linecache.getline(file, line or 0).strip()
    return f"\n  {file}, line {line}" + (f": {text}" if text else "")
