"""This module sends a request to another process, with the user's code as it is in this one.

A fresh import there would miss every constant that the program has set, and would see every edit
that this process has not loaded. So the user's own modules travel by value, and only installed
libraries by name. The receiver then checks that it traces the sender's formulas.
"""

import dis
import functools
import importlib
import io
import os
import pickle
import platform
import random
import re
import sys
import sysconfig
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import IO, Any

import cloudpickle
import numpy as np

from apm_fem.errors import InputError, require

_REGISTRY_LOCK = threading.RLock()
_CachedFunction = type(functools.cache(len))
_Address = tuple[Any, ...]  # a module's name, and then the keys that lead to a value in it


def pickled(request: object) -> bytes:
    """Return the bytes from which `unpickled` makes an independent copy of the request."""
    file, modules = io.BytesIO(), _users_modules()
    pickler = _Pickler(file, modules)
    try:
        with _by_value(modules):
            pickler.dump(request)
            while pickler.imports or pickler.checks:  # Each may bring further ones.
                pickler.dump((pickler.imports or pickler.checks).pop())
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"A function or class among the settings cannot be sent to other processes ({error}). "
            "Start the script itself with mpiexec."
        ) from None
    return file.getvalue()


def unpickled(packed: bytes) -> Any:
    """Return the request, or raise `InputError` if its code gives other formulas here."""
    file = io.BytesIO(packed)
    unpickler = _Unpickler(file)
    request = unpickler.load()
    while file.tell() < len(packed):
        unpickler.load()()
    return request


@contextmanager
def spare_copy(value: Any) -> Iterator[Any]:
    """Yield a copy whose functions can be tried without leaving a trace or using up random numbers."""
    state = random_state()
    try:
        yield unpickled(pickled(value))
    finally:
        set_random_state(state)


def random_state() -> tuple[Any, Any]:
    """Return the state of Python's and NumPy's global generators, which a user's code may use."""
    return random.getstate(), np.random.get_state()  # noqa: NPY002


def set_random_state(state: tuple[Any, Any]) -> None:
    random.setstate(state[0])
    np.random.set_state(state[1])  # noqa: NPY002


class _Pickler(cloudpickle.CloudPickler):
    """A `_Pickler` also collects the calls that the receiver must make: `imports` and `checks`."""

    def __init__(self, file: IO[bytes], modules: dict[str, ModuleType]) -> None:
        super().__init__(file)
        self.imports: list[Callable[[], None]] = []
        self.checks: list[Callable[[], None]] = []
        self._modules, self._not_imported = modules, dict(modules)
        self._globals: dict[int, _Address] = {
            id(value): (module_name, name)
            for module_name, module in modules.items()
            for name, value in _contents(module).items()
            if not isinstance(value, type | FunctionType | ModuleType | _CachedFunction)
        }
        self._unsendable: dict[int, _Address] = {}

    def persistent_id(self, value: Any) -> _Address | None:
        """Return where to find a global's part that cannot travel, such as a lock or an open file."""
        if (address := self._globals.pop(id(value), None)) and not self._can_travel(value):
            is_users = type(value).__module__ in self._modules or type(value) is SimpleNamespace
            if is_users or isinstance(value, dict | list | tuple):
                self._globals |= {id(x): (*address, key) for key, x in _parts(value).items()}
            else:
                self._unsendable[id(value)] = address
        return self._unsendable.get(id(value))

    def _can_travel(self, value: Any) -> bool:
        with suppress(Exception), open(os.devnull, "wb") as nowhere:
            trial = _Pickler(nowhere, self._modules)
            trial._globals = {}
            trial.dump(value)
            return True
        return False

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, ModuleType) and self._modules.get(value.__name__) is value:
            # With the contents as state, modules may refer to each other.
            return ModuleType, (value.__name__,), _contents(value)
        if isinstance(value, _CachedFunction) and value.__module__ in {*self._modules, "__main__"}:
            return _cached, (value.__wrapped__, value.cache_parameters())
        if isinstance(value, CodeType):
            self._note_imports(value)
        elif isinstance(value, str) and isinstance(source := getattr(value, "source", 0), bytes):
            # This is FILE.py:name, which the receiver runs. It may import any module that it names.
            self._send_packages(set(re.findall(r"\w+", source.decode(errors="ignore"))))
        elif hasattr(type(value), "traced_formulas") and (formulas := value.traced_formulas()):
            self.checks.append(functools.partial(_require_formulas, value, formulas))
        reduced = super().reducer_override(value)
        if isinstance(reduced, tuple) and reduced[0].__name__.startswith("_make_skeleton"):
            # Without its tracking id, a class that is loaded in this very process is a new one.
            # With it, cloudpickle would overwrite the methods of the user's own class.
            return reduced[0], (*reduced[1][:-2], None, reduced[1][-1]), *reduced[2:]
        return reduced

    def _note_imports(self, code: CodeType) -> None:
        """Send the packages that a function may import while it runs."""
        steps = dis.get_instructions(code) if self._not_imported else ()
        packages = {x.argval.partition(".")[0] for x in steps if x.opname == "IMPORT_NAME"}
        if packages:  # The import may be relative to the function's own package.
            files = {vars(module).get("__file__"): name for name, module in self._modules.items()}
            own = self._modules.get(files.get(code.co_filename, ""))
            packages.add(((own and own.__package__) or "").partition(".")[0])
        self._send_packages(packages)

    def _send_packages(self, packages: set[str]) -> None:
        for name in [x for x in self._not_imported if x.partition(".")[0] in packages]:
            module = self._not_imported.pop(name)
            self.imports.append(functools.partial(_install, module, _this_process()))


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, address: _Address) -> Any:
        value = importlib.import_module(address[0])
        for key in address[1:]:
            value = _parts(value)[key]
        return value


def _parts(value: Any) -> dict[Any, Any]:
    if isinstance(value, list | tuple):
        return dict(enumerate(value))
    return value if isinstance(value, dict) else getattr(value, "__dict__", {})


def _contents(module: ModuleType) -> dict[str, Any]:
    machinery = ("__builtins__", "__loader__", "__spec__")
    return {name: value for name, value in vars(module).items() if name not in machinery}


def _cached(function: Callable[..., Any], parameters: Any) -> Any:
    return functools.lru_cache(**parameters)(function)


def _this_process() -> tuple[str, int]:
    return platform.node(), os.getpid()


def _install(module: ModuleType, sender: tuple[str, int]) -> None:
    if sender != _this_process():
        sys.modules[module.__name__] = module


def _require_formulas(settings: Any, formulas: dict[str, str]) -> None:
    own = settings.traced_formulas()
    names = " and ".join(name for name in formulas if own.get(name) != formulas[name])
    require(
        not names,
        f"{names} gives another formula in the process that was to compute with it. It may read a "
        "file, a random number, or a value that was set in an installed package. Define its "
        "constants in your own module, or give ranks=1.",
    )


@contextmanager
def _by_value(modules: dict[str, ModuleType]) -> Iterator[None]:
    """Register the modules with cloudpickle meanwhile. The program may have its own use for it."""
    with _REGISTRY_LOCK:
        before = cloudpickle.list_registry_pickle_by_value()
        added = [module for name, module in modules.items() if name not in before]
        for module in added:
            cloudpickle.register_pickle_by_value(module)
        try:
            yield
        finally:
            for module in added:
                cloudpickle.unregister_pickle_by_value(module)


def _users_modules() -> dict[str, ModuleType]:
    """Return the loaded modules of all packages that are pure Python and are not installed."""
    packages: dict[str, dict[str, ModuleType]] = defaultdict(dict)
    for name, module in sys.modules.copy().items():
        if type(module) is ModuleType and vars(module).get("__name__") == name:
            packages[name.partition(".")[0]][name] = module
    found: dict[str, ModuleType] = {}
    for package in packages.keys() - {"__main__", "apm_fem", *sys.stdlib_module_names}:
        files = list(filter(None, (vars(x).get("__file__") for x in packages[package].values())))
        if files and all(_is_users_source(package, str(file)) for file in files):
            found |= packages[package]
    return found


@functools.cache
def _is_users_source(package: str, file: str) -> bool:
    path = Path(file)
    if path.suffix != ".py" or {"site-packages", "dist-packages"} & set(path.parts):
        return False
    # `pip install --target` leaves its record beside the package.
    beside = next((folder.parent for folder in path.parents if folder.name == package), path.parent)
    return not (
        path.is_relative_to(sysconfig.get_path("stdlib"))
        or any(beside.glob(f"{package}-*.dist-info"))
    )
