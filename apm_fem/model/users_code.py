"""Loads "FILE.py:name", a class or a function in a user's file."""

import hashlib
import importlib.util
import linecache
import sys
import threading
import types
from functools import lru_cache
from pathlib import Path
from typing import Any

from apm_fem.errors import InputError, require
from apm_fem.model.formulas.tracing import place, refusal

_LOADING = threading.RLock()


class Pinned(str):
    """A "FILE.py:name" with the file as it was when read, which a later edit does not reach."""

    path: str
    source: bytes


def names_a_file(value: Any) -> bool:
    return isinstance(value, str) and (":" in value or value.lower().endswith(".py"))


def pin(reference: str) -> Pinned:
    if isinstance(reference, Pinned):
        return reference
    file, _, name = reference.rpartition(":")
    require(
        file and name.strip().isidentifier(),
        f"{reference!r} does not say what to take from the file. Write FILE.py:name.",
    )
    pinned = Pinned(reference)
    try:
        path = Path(file).expanduser().absolute()
        pinned.path, pinned.source = str(path), path.read_bytes()
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(f"Cannot read {file}: {getattr(error, 'strerror', error)}.") from None
    return pinned


def load(reference: str) -> Any:
    pinned, name = pin(reference), reference.rpartition(":")[2].strip()
    with _LOADING:
        module = _module(pinned.path, pinned.source)
    defined = [
        key for key, x in vars(module).items() if getattr(x, "__module__", "") == module.__name__
    ]
    require(
        hasattr(module, name),
        f"{pinned.path} has no {name!r}. It defines: {', '.join(defined) or 'no class or function'}.",
    )
    return getattr(module, name)


@lru_cache(maxsize=32)
def _module(path: str, source: bytes) -> types.ModuleType:
    """Run from its text, so that there is no stale bytecode and nothing is left on `sys.path`."""
    try:
        wide = source.startswith((b"\xff\xfe", b"\xfe\xff"))
        text = source.decode("utf-16") if wide else importlib.util.decode_source(source)
        linecache.cache[path] = (len(text), None, text.splitlines(keepends=True), path)
        code = compile(text, path, "exec", dont_inherit=True)
    except SyntaxError as error:
        where = place(path, error.lineno) if error.lineno else ""
        raise InputError(f"{path} is not valid Python: {error.msg}.{where}") from None
    except ValueError as error:
        raise InputError(f"{path} is not Python in UTF-8: {error}.") from None
    module = types.ModuleType(f"_apm_fem_user_{hashlib.sha256(source).hexdigest()[:12]}")
    module.__file__ = path
    require(
        module.__name__ not in sys.modules,
        'it loads itself. Put what it runs under `if __name__ == "__main__":`',
    )
    # Listed while it runs, for dataclasses; unlisted after, so that cloudpickle sends its code.
    sys.modules[module.__name__] = module
    try:
        exec(code, vars(module))
    except (Exception, SystemExit) as error:
        raise refusal(f"{path} cannot be loaded", error, None) from None
    finally:
        del sys.modules[module.__name__]
    return module
