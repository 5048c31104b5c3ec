"""Reading and writing files so that a kill or a full disk cannot leave one half written.

Only rank 0 ever writes a file, from chunks that the other ranks send it in turn. NFS keeps a file
consistent for only one writer at a time, and MPI-IO needs locks and mount options that many sites
lack.
"""

import hashlib
import io
import json
import math
import os
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.errors import InputError
from apm_fem.launch.communicators import in_turn_on_root

Checksum: TypeAlias = "hashlib._Hash | None"
"""This is the SHA-256 of the bytes that were handed to the disk. Only rank 0 has it."""
_CHUNK_BYTES = 1 << 22


def write_whole(path: Path, content: str | bytes) -> None:
    with _atomic_file(path) as file:
        file.write(content.encode() if isinstance(content, str) else content)


def write_json(path: Path, document: Any) -> None:
    """Store a document so that it, and the names of the files beside it, survive a host's crash."""
    write_whole(path, json.dumps(document, indent=1, allow_nan=False) + "\n")
    flush_to_disk(path.parent)


def flush_to_disk(*paths: Path) -> None:
    """Make the contents of these files, and the entries of these folders, survive a crash."""
    for path in paths:
        # Some file systems cannot flush a folder, and a folder above ours may be unreadable.
        with suppress(OSError) if path.is_dir() else nullcontext():
            descriptor = os.open(path, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


def read_json(path: Path) -> dict[str, Any]:
    with _reading(path):
        return dict(json.loads(path.read_bytes()))


def read_array(path: Path) -> Any:
    with _reading(path):
        return np.load(path, allow_pickle=False)


def array_shape(path: Path) -> tuple[int, ...]:
    with _reading(path), path.open("rb") as file:
        return _read_header(file)[0]


def read_rows(path: Path, start: int, stop: int) -> Any:
    """Return `read_array(path)[start:stop]`, without reading the rest of the file."""
    with _reading(path), path.open("rb") as file:
        (length, *row), dtype = _read_header(file)
        _require_range(start, stop, length)
        file.seek(start * math.prod(row) * dtype.itemsize, os.SEEK_CUR)
        return _filled(np.empty((stop - start, *row), dtype), file)


def read_columns(path: Path, start: int, stop: int) -> Any:
    """Return `read_array(path).T[start:stop]`, a block of the table that `write_columns` stored."""
    with _reading(path), path.open("rb") as file:
        (width, length), dtype = _read_header(file)
        _require_range(start, stop, length)
        first, part = file.tell(), np.empty((stop - start, width), dtype)
        for index in range(width):
            file.seek(first + (index * length + start) * dtype.itemsize)
            part[:, index] = _filled(np.empty(stop - start, dtype), file)
        return part


def complete_lines(path: Path) -> list[str]:
    """Return the lines of a text file, without a last one that is still being written."""
    with _reading(path):
        return path.read_text(encoding="utf-8-sig").split("\n")[:-1]


def array_header(shape: tuple[int, ...], dtype: str = "<f8") -> bytes:
    """Return the bytes with which an .npy file of this shape begins."""
    header = io.BytesIO()
    description = {"descr": dtype, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header, description)
    return header.getvalue()


def write_rows(comm: Any, path: Path, part: Any, dtype: str) -> Checksum:
    """Store the ranks' consecutive blocks of rows as one .npy file. All ranks call it."""
    header = array_header(_joined_shape(comm, part), np.dtype(dtype).str)
    return _write_blocks(comm, path, header, [part], dtype)


def write_columns(comm: Any, path: Path, part: Floats) -> Checksum:
    """Store the ranks' consecutive blocks of a table as one .npy file, transposed."""
    header = array_header(_joined_shape(comm, part)[::-1])
    return _write_blocks(comm, path, header, list(part.T), "<f8")


def write_archive(comm: Any, path: Path, arrays: Mapping[str, Any]) -> Checksum:
    """Store all ranks' named arrays as one .npz file."""

    def write(file: Any, entries: Iterable[tuple[str, Any]]) -> None:
        with zipfile.ZipFile(file, "w") as archive:
            for name, array in entries:
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)

    return _write_in_turn(comm, path, [arrays.items()], write)


def _joined_shape(comm: Any, part: Any) -> tuple[int, ...]:
    shapes = comm.allgather(part.shape)
    if len({shape[1:] for shape in shapes}) > 1:
        raise ValueError(f"Parts of the shapes {shapes} do not make one array.")
    return (sum(shape[0] for shape in shapes), *part.shape[1:])


def _write_blocks(comm: Any, path: Path, header: bytes, blocks: list[Any], dtype: str) -> Checksum:
    def chunks(block: Any) -> Iterator[bytes]:
        rows = max(_CHUNK_BYTES // max(block[:1].nbytes, 1), 1)
        for start in range(0, len(block), rows):
            yield block[start : start + rows].astype(dtype, copy=False).tobytes()

    def write(file: Any, received: Iterable[bytes]) -> None:
        file.write(header)
        for chunk in received:
            file.write(chunk)

    return _write_in_turn(comm, path, [chunks(block) for block in blocks], write)


def _write_in_turn(
    comm: Any, path: Path, rounds: Sequence[Iterable[Any]], write: Callable[[Any, Any], None]
) -> Checksum:
    def on_disk(received: Iterable[Any]) -> Checksum:
        with _atomic_file(path) as file:
            write(hashing := _HashingFile(file), received)
        return hashing.checksum

    return in_turn_on_root(comm, rounds, on_disk)


class _HashingFile:
    """A `_HashingFile` appends to a file, and keeps the checksum of all that it has written."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self.flush, self.checksum = file, file.flush, hashlib.sha256()

    def write(self, chunk: bytes) -> int:
        self.checksum.update(chunk)
        return self._file.write(chunk)


@contextmanager
def _atomic_file(path: Path) -> Iterator[IO[bytes]]:
    """Yield a temporary file, which replaces `path` once all of it is on the disk."""
    temporary = path.with_name(path.name + ".partial")
    try:
        with open(temporary, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, TypeError, EOFError) as error:
        raise InputError(f"{path} is missing or damaged: {error}") from None


def _read_header(file: IO[bytes]) -> tuple[tuple[int, ...], Any]:
    np.lib.format.read_magic(file)
    shape, by_columns, dtype = np.lib.format.read_array_header_1_0(file)
    if by_columns or dtype.hasobject:
        raise ValueError("it is not a plain array in C order")
    # Checking here makes all ranks refuse the file, even those whose block is still there.
    if os.fstat(file.fileno()).st_size < file.tell() + math.prod(shape) * dtype.itemsize:
        raise ValueError("it has been cut short")
    return shape, dtype


def _require_range(start: int, stop: int, length: int) -> None:
    if not 0 <= start <= stop <= length:
        raise ValueError(f"it has {length} entries, and {start} to {stop} are needed")


def _filled(array: Any, file: io.BufferedReader) -> Any:
    if file.readinto(array.reshape(-1).view(np.uint8)) != array.nbytes:
        raise ValueError("it has been cut short")
    return array
