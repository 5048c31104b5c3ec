"""Writing that a kill or a full disk cannot leave half done."""

import io
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.errors import InputError
from apm_fem.launch.communicators import on_all, on_root


def write_whole(path: Path, content: str | bytes) -> None:
    """Write aside, then rename."""
    aside = _aside(path)
    try:
        with open(aside, "wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        aside.replace(path)
    finally:
        aside.unlink(missing_ok=True)


def write_json(path: Path, document: Any) -> None:
    write_whole(path, json.dumps(document, indent=1, allow_nan=False) + "\n")


def read_json(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"{path} is missing or damaged: {error}") from None


def read_array(path: Path) -> Any:
    try:
        return np.load(path, allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"{path} is missing or damaged: {error}") from None


def complete_lines(path: Path) -> list[str]:
    """Without a last line that is still being written."""
    try:
        return path.read_text(encoding="utf-8-sig").split("\n")[:-1]
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is missing or damaged: {error}") from None


def array_header(shape: tuple[int, ...], dtype: str = "<f8") -> bytes:
    """The start of an .npy file."""
    header = io.BytesIO()
    description = {"descr": dtype, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header, description)
    return header.getvalue()


def write_columns(comm: Any, path: Path, part: Floats) -> None:
    """Store the ranks' consecutive parts of a table as one .npy file, each column as a row."""
    counts = comm.allgather(len(part))
    header, aside = array_header((part.shape[1], sum(counts))), _aside(path)

    def write_part() -> None:
        with open(aside, "r+b") as file:
            for index, column in enumerate(part.T):
                file.seek(len(header) + 8 * (index * sum(counts) + sum(counts[: comm.rank])))
                file.write(column.astype("<f8").tobytes())
            file.flush()
            os.fsync(file.fileno())

    try:
        on_root(comm, lambda: aside.write_bytes(header))
        on_all(comm, write_part)
        on_root(comm, lambda: aside.replace(path))
    finally:
        if comm.rank == 0:
            aside.unlink(missing_ok=True)


def _aside(path: Path) -> Path:
    return path.with_name(path.name + ".partial")
