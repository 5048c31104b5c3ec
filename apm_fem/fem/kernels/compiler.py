"""Compiles the C kernels for this processor, this number of states and this flip law."""

import ctypes
import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from apm_fem.errors import InputError
from apm_fem.fem.kernels.laws.source import compiled_law
from apm_fem.launch.environment import cache_folder, private_folder
from apm_fem.launch.locks import take_lock
from apm_fem.model.parameters import Model

_HERE = Path(__file__).parent
_FLAGS = ["-O3", "-std=gnu11", "-ffp-contract=fast", "-fno-math-errno", "-shared", "-fPIC"]
_BYTES = ctypes.c_char * 0


class Kernels:
    """The functions of one C file, and the struct that most of them take first.

    Its members are ints and arrays. Arrays of integers become `int` and the others `real`, which
    is `precision`. The compiler checks each member's name, place and kind against the declaration.
    """

    def __init__(self, name: str, model: Model, precision: Any, **macros: int) -> None:
        self.lanes = max(4, 1 << (model.q - 1).bit_length())
        definitions = {
            "Q": model.q,
            "FIRST_STATES": ", ".join(map(str, model.pairs[:, 0])),
            "SECOND_STATES": ", ".join(map(str, model.pairs[:, 1])),
            "LANES": self.lanes,
            "real": "float" if precision is np.float32 else "double",
            **macros,
        }
        lines = [f"#define {macro} {value}" for macro, value in definitions.items()]
        header, text = ((_HERE / file).read_text() for file in ("kernels.h", name))
        self._law = compiled_law(model)
        # A kernel that evaluates no flips is compiled once for all laws.
        law = self._law.source if "evaluate_" in text else ""
        self._source, self._precision = "\n".join([*lines, header, law, text]), precision
        self.constants = self._law.constants

    def bind(self, struct: str, **members: Any) -> None:
        self.arrays = {name: self._aligned(x) for name, x in members.items() if np.ndim(x)}
        fields = [
            (name, ctypes.c_void_p if np.ndim(x) else ctypes.c_int) for name, x in members.items()
        ]
        layout: Any = type(struct, (ctypes.Structure,), {"_fields_": fields})
        claims = [f"sizeof({struct}) == {ctypes.sizeof(layout)}"]
        for name, value in members.items():
            item = f"{'*' * (name in self.arrays)}(({struct} *)0)->{name}"
            is_int = int(np.asarray(value).dtype.kind == "i")
            claims.append(f"offsetof({struct}, {name}) == {getattr(layout, name).offset}")
            claims.append(f"__builtin_types_compatible_p(__typeof__({item}), int) == {is_int}")
        checks = "".join(f'_Static_assert({claim}, "{claim}");\n' for claim in claims)
        self._library = _library(self._source + checks)
        addresses = {name: array.ctypes.data for name, array in self.arrays.items()}
        # `pointer` would keep each new type for good.
        self._struct = ctypes.byref(layout(**members | addresses))

    def run(self, name: str, *arguments: Any) -> None:
        """Call a function of the bound struct."""
        self.call(name, self._struct, *arguments)

    def call(self, name: str, *arguments: Any) -> None:
        getattr(self._library, name)(*map(_as_c, arguments))
        if self._law.table:
            self._law.table.raise_pending()

    def _aligned(self, array: Any) -> Any:
        """A copy that starts on a cache line."""
        dtype = np.dtype(np.int32 if array.dtype.kind == "i" else self._precision)
        memory = np.empty(array.size * dtype.itemsize + 64, np.uint8)
        copy: Any = np.ndarray(array.shape, dtype, memory.data, -memory.ctypes.data % 64)
        copy[...] = array
        return copy


def _as_c(argument: Any) -> Any:
    if isinstance(argument, np.ndarray):
        flags = argument.flags
        if not flags.c_contiguous:
            raise ValueError("A kernel needs contiguous arrays.")
        # The first way is five times faster.
        return _BYTES.from_buffer(argument) if flags.writeable else argument.ctypes
    return ctypes.c_double(argument) if isinstance(argument, float) else argument


@cache
def _library(source: str) -> ctypes.CDLL:
    tuning = ["-march=native"] if platform.machine() == "x86_64" else []
    command = [*shlex.split(os.environ.get("CC", "cc")), *_FLAGS, *tuning]
    target = _processor(), platform.libc_ver()
    name = "kernels-" + hashlib.sha256(repr((source, command, target)).encode()).hexdigest()[:24]
    with suppress(OSError):
        return _loaded(command, source, cache_folder() / name)
    # The cache is damaged, or may hold no programs. What others may have mapped stays as it is.
    try:
        return _loaded(command, source, private_folder() / f"own-{name}")
    except OSError as error:
        raise InputError(
            f"Compiled code cannot be stored or loaded ({error}). Name another folder for it in "
            "the variable XDG_CACHE_HOME."
        ) from None


def _loaded(command: list[str], source: str, folder: Path) -> ctypes.CDLL:
    if not folder.exists():
        with take_lock(folder.with_suffix(".lock"), wait=True):
            if not folder.exists():
                _compile(command, source, folder)
    return ctypes.CDLL(str(folder / "kernels.so"))


def _compile(command: list[str], source: str, folder: Path) -> None:
    """Built aside, so that a kill leaves no half file.

    Renaming a folder replaces no other, even one that this host's view of NFS does not show yet.
    """
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        (built := Path(scratch, "built")).mkdir()
        (built / "kernels.c").write_text(source)
        try:
            arguments = [*command, "kernels.c", "-o", "kernels.so", "-lm"]
            subprocess.run(arguments, cwd=built, check=True, capture_output=True, text=True)
        except (OSError, subprocess.CalledProcessError) as error:
            raise compiler_failure(getattr(error, "stderr", error)) from None
        with open(built / "kernels.so", "rb") as library:
            os.fsync(library.fileno())
        with suppress(OSError):  # Another's is there, or else loading will tell.
            built.rename(folder)


def compiler_failure(cause: object) -> InputError:
    return InputError(
        f"The C compiler {os.environ.get('CC', 'cc')!r} failed on {platform.node()}: {cause}\n"
        "Install gcc or clang, or name one in the variable CC."
    )


def _processor() -> str:
    """Its instruction sets: a cluster's nodes share the cache but may differ in them."""
    try:
        with open("/proc/cpuinfo") as lines:
            return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    except OSError:
        return platform.machine()
