"""Files that many ranks write and read."""

import hashlib
import io
import sys
from pathlib import Path

import numpy as np
import pytest
from support import finish, mc, small_run, spawn

import apm_fem
from apm_fem import InputError
from apm_fem.launch.communicators import SerialCommunicator
from apm_fem.storage import files

TABLE = np.arange(33.0).reshape(11, 3)
ON_RANKS = """
import errno, resource, sys, tracemalloc
from pathlib import Path
import numpy as np
from apm_fem.launch.communicators import world
from apm_fem.storage import files

comm, opened = world(), []
sys.addaudithook(lambda event, details: event == "open" and opened.append(str(details[0])))
files._CHUNK_BYTES = 40
part = np.split(np.arange(33.0).reshape(11, 3), [4, 4])[comm.rank]
sums = {
    "rows": files.write_rows(comm, Path("rows"), part, "<i4"),
    "line": files.write_rows(comm, Path("line"), part[:, 1], "<f8"),
    "columns": files.write_columns(comm, Path("columns"), part),
    "archive": files.write_archive(comm, Path("archive"), {f"{comm.rank}/part": part}),
}
assert any(name.endswith(".partial") for name in opened) == (comm.rank == 0)
if comm.rank == 0:
    print(*(checksum.hexdigest() for checksum in sums.values()))

files._CHUNK_BYTES, large = 1 << 16, np.ones((1 << 18 if comm.rank else 0, 2))
tracemalloc.start()
files.write_columns(comm, Path("large"), large)
assert tracemalloc.get_traced_memory()[1] < 1 << 20

resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
for write in (
    lambda: files.write_columns(comm, Path("columns"), large),
    lambda: files.write_archive(comm, Path("archive"), {str(comm.rank): large}),
):
    try:
        write()
        sys.exit("no error")
    except OSError as error:
        assert error.errno == errno.EFBIG
"""


def saved(array):
    np.save(file := io.BytesIO(), np.ascontiguousarray(array))
    return file.getvalue()


def test_one_rank_writes_all_parts_in_little_memory_and_all_hear_of_a_full_disk():
    code, output, errors = finish(spawn(sys.executable, "-c", ON_RANKS, ranks=3))
    assert code == 0, errors
    written = [Path(name).read_bytes() for name in ("rows", "line", "columns", "archive")]
    assert written[:3] == [saved(TABLE.astype("<i4")), saved(TABLE[:, 1]), saved(TABLE.T)]
    with np.load("archive") as archive:
        assert np.array_equal(np.vstack([archive[f"{rank}/part"] for rank in range(3)]), TABLE)
    assert output.split() == [hashlib.sha256(content).hexdigest() for content in written]
    assert not list(Path().glob("*.partial"))


@pytest.mark.parametrize(("start", "stop"), [(0, 11), (3, 7), (5, 5), (11, 11)])
def test_a_range_is_read_as_it_was_written(start, stop):
    files.write_rows(SerialCommunicator(), Path("rows"), TABLE, "<i4")
    files.write_rows(SerialCommunicator(), Path("line"), TABLE[:, 0], "<f8")
    files.write_columns(SerialCommunicator(), Path("columns"), TABLE)
    assert np.array_equal(files.read_rows(Path("rows"), start, stop), TABLE[start:stop])
    assert np.array_equal(files.read_rows(Path("line"), start, stop), TABLE[start:stop, 0])
    assert np.array_equal(files.read_columns(Path("columns"), start, stop), TABLE[start:stop])


@pytest.mark.parametrize("read", [files.read_rows, files.read_columns])
@pytest.mark.parametrize(
    ("content", "stop"),
    [
        (saved(TABLE)[:-1], 1),
        (saved(TABLE), 12),
        (saved(TABLE).replace(b"False", b"True "), 1),
        (saved(TABLE.astype(object)), 1),
        (b"", 1),
    ],
    ids=["cut", "too short", "order", "objects", "empty"],
)
def test_a_range_of_a_damaged_file_is_refused(read, content, stop):
    Path("file").write_bytes(content)
    with pytest.raises(InputError, match="file is missing or damaged"):
        read(Path("file"), 0, stop)


@pytest.mark.parametrize("solver", [small_run, lambda: mc(L=4, tmax=2)])
def test_what_the_disk_gets_wrong_fails_the_checksum(solver, monkeypatch):
    rename = Path.replace

    def zero_some_bytes(aside, path):
        if path.name.startswith("arrays"):
            aside.write_bytes(aside.read_bytes()[:-16] + bytes(16))
        return rename(aside, path)

    monkeypatch.setattr(Path, "replace", zero_some_bytes)
    with pytest.raises(InputError, match="do not match their checksum"):
        apm_fem.resume(solver().folder, tmax=3)
