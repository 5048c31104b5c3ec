"""This module compiles the C kernels for this processor and model, caches them and calls them."""

import ctypes
import hashlib
import math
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
from apm_fem.launch.environment import cache_folder, private_folder
from apm_fem.launch.locks import take_lock
from apm_fem.model.system_model import AnyModel

_HERE = Path(__file__).parent
# Fast math, the default of Intel's icx, is turned off first, because that resets the other two.
_ARITHMETIC = ["-fno-fast-math", "-ffp-contract=fast", "-fno-math-errno"]
_FLAGS = ["-O3", "-std=gnu11", *_ARITHMETIC, "-shared", "-fPIC"]
_BYTES = ctypes.c_char * 0


class Kernels:
    """A `Kernels` object calls the functions of one C file, most of which take one struct first.

    The file is compiled after kernels.h and the source of a flip `law`, with the given macros, and
    with `precision` as the C type `real`. `padded_q` is the length of the C type `states`.
    """

    def __init__(
        self, name: str, model: AnyModel, precision: Any, law: str = "", /, **macros: int
    ) -> None:
        self.padded_q = max(4, 1 << (model.q - 1).bit_length())
        definitions = {
            "Q": model.q,
            "FIRST_STATES": ", ".join(map(str, model.pairs[:, 0])),
            "SECOND_STATES": ", ".join(map(str, model.pairs[:, 1])),
            "PADDED_Q": self.padded_q,
            "real": "float" if precision is np.float32 else "double",
            **macros,
        }
        lines = [f"#define {macro} {value}" for macro, value in definitions.items()]
        header, text = ((_HERE / file).read_text() for file in ("kernels.h", name))
        self._source, self._precision = "\n".join([*lines, header, law, text]), precision

    def bind(self, struct: str, **members: Any) -> None:
        """Compile the file, and fill in its struct with `members`, in the order of declaration.

        Members are ints, pointers or arrays. Arrays are copied into `arrays`: those of integers as
        `int`, and the others as `real`. The compiler checks each member's name, offset and kind
        against the declaration.
        """
        self.arrays = {
            name: self._aligned(x) for name, x in members.items() if isinstance(x, np.ndarray)
        }
        values = members | {name: ctypes.c_void_p(x.ctypes.data) for name, x in self.arrays.items()}
        fields = [
            (name, ctypes.c_void_p if isinstance(x, ctypes.c_void_p) else ctypes.c_int)
            for name, x in values.items()
        ]
        layout: Any = type(struct, (ctypes.Structure,), {"_fields_": fields})
        claims = [f"sizeof({struct}) == {ctypes.sizeof(layout)}"]
        for name, value in members.items():
            item = f"{'*' * (name in self.arrays)}(({struct} *)0)->{name}"
            is_int = not isinstance(value, ctypes.c_void_p) and np.asarray(value).dtype.kind == "i"
            claims.append(f"offsetof({struct}, {name}) == {getattr(layout, name).offset}")
            claims.append(f"__builtin_types_compatible_p(__typeof__({item}), int) == {is_int:d}")
        checks = "".join(f'_Static_assert({claim}, "{claim}");\n' for claim in claims)
        self._library = _library(self._source + checks)
        if not self._library.keeps_ieee_arithmetic(*map(_as_c, (2.75, 1.5 * 2**52, math.nan))):
            raise compiler_failure(
                "it uses fast math despite -fno-fast-math, and the results would be wrong."
            )
        # `ctypes.pointer` would keep each new struct type alive forever.
        self._struct = ctypes.byref(layout(**values))

    def run(self, name: str, *arguments: Any) -> None:
        """Call a C function with the bound struct as its first argument."""
        self.call(name, self._struct, *arguments)

    def call(self, name: str, *arguments: Any) -> None:
        getattr(self._library, name)(*map(_as_c, arguments))

    def _aligned(self, array: Any) -> Any:
        """Return a copy of the array that starts on a cache line."""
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
        # `from_buffer` is five times faster, but needs a writeable array.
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
    # The cache is damaged, or its file system forbids programs. Other processes may have mapped its
    # files, so leave them alone and use a private folder.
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
    """Compile in a temporary folder and then rename it, so that a kill leaves no partial file.

    Renaming a folder never replaces another, even one that this host's view of NFS does not show
    yet.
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
        with suppress(OSError):  # Another process was first, or else loading will report the error.
            built.rename(folder)


def compiler_failure(cause: object) -> InputError:
    return InputError(
        f"The C compiler {os.environ.get('CC', 'cc')!r} failed on {platform.node()}: {cause}\n"
        "Install gcc or clang, or name one in the variable CC."
    )


def _processor() -> str:
    """Return the processor's instruction sets, which may differ between hosts with one cache."""
    try:
        with open("/proc/cpuinfo") as lines:
            return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    except OSError:
        return platform.machine()
