"""Write apm_fem/api.pyi, from which editors and type checkers learn the functions' keywords."""

import inspect
from pathlib import Path

from apm_fem import api

HEAD = '''"""This file is written by `make stubs`, from api.py and the declarations of the settings."""

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from os import PathLike
from typing import Any

from numpy.typing import ArrayLike

from apm_fem.runs.run import Run
from apm_fem.studies.result import Result
'''


def stub_text():
    parts = [HEAD]
    for function in vars(api).values():
        if not (inspect.isfunction(function) and function.__module__ == api.__name__):
            continue
        signature, words = inspect.signature(function), []
        for one in signature.parameters.values():
            if one.kind is one.KEYWORD_ONLY and "*" not in words:
                words.append("*")
            words.append(f"{one.name}: {one.annotation}" + " = None" * (one.default is None))
            words += ["/"] * (one.kind is one.POSITIONAL_ONLY)
        listed = "".join(f"\n    {word}," for word in words) + "\n" * bool(words)
        parts.append(f"def {function.__name__}({listed}) -> {signature.return_annotation}: ...")
    return "\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(api.__file__).with_suffix(".pyi").write_text(stub_text())
