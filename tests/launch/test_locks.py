"""Locks and caches, on file systems as clusters have them."""

import errno
import fcntl
import os
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from support import finish, mc, small_run, spawn

import apm_fem
from apm_fem import InputError
from apm_fem.fem.kernels import compiler
from apm_fem.launch import environment, locks
from apm_fem.launch.locks import take_lock

LOCK = Path("lock")
HOLDER = """
import pathlib, sys, time
from apm_fem.launch import locks
locks._flocked, locks._SECONDS_BETWEEN_TOUCHES = lambda *_: False, 0.05
with locks.take_lock(pathlib.Path("lock"), wait=False):
    print(flush=True)
    time.sleep(100)
"""


@pytest.fixture
def no_flock(monkeypatch, request):
    def refuse(*_):
        raise OSError(getattr(request, "param", errno.ENOSYS), "No flock here")

    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(locks, "_SECONDS_BETWEEN_TOUCHES", 0.05)


def holder():
    process = spawn(sys.executable, "-c", HOLDER)
    assert process.stdout.readline()
    return process


def assert_exclusive():
    with take_lock(LOCK, wait=False), pytest.raises(BlockingIOError):
        take_lock(LOCK, wait=False)
    take_lock(LOCK, wait=False).close()


@pytest.mark.parametrize("no_flock", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP], indirect=True)
def test_one_holder_at_a_time_without_flock(no_flock):
    assert_exclusive()
    assert os.listdir() == ["lock"]


@pytest.mark.parametrize("kind", ["lustre", "nfs4", "gpfs", "beegfs", "fuse.sshfs"])
def test_flock_that_other_hosts_do_not_see_is_not_trusted(kind, tmp_path, monkeypatch):
    Path("a b").mkdir()
    Path("mountinfo").write_text(
        "1 0 0:1 / / rw - ext4 /dev/a rw\n"
        f"2 1 0:2 / {tmp_path}/a\\040b rw shared:1 - {kind} server:/x rw\n"
    )
    monkeypatch.setattr(environment, "_PROC_SELF", tmp_path)
    monkeypatch.setattr(locks, "_SECONDS_BETWEEN_TOUCHES", 0.05)
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)  # as if each came from another host
    monkeypatch.chdir("a b")
    assert_exclusive()


def test_waiters_take_turns_and_one_of_them_breaks_a_stale_lock(no_flock):
    Path("lock.held").mkdir()
    Path("lock.held/dead").touch()
    os.utime("lock.held/dead", (0, time.time() - 61))
    Path("count").write_text("0")

    def add_one(_):
        with take_lock(LOCK, wait=True):
            count = int(Path("count").read_text())
            time.sleep(0.02)
            Path("count").write_text(str(count + 1))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(add_one, range(6)))
    assert Path("count").read_text() == "6"


@pytest.mark.parametrize("whole_host", [False, True])
def test_a_lock_lasts_as_long_as_its_holder(whole_host, no_flock, monkeypatch):
    process = holder()
    (keeper,) = map(
        int, Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
    )
    os.kill(keeper, signal.SIGTERM)  # as a scheduler sends it to all, before the checkpoint
    with pytest.raises(BlockingIOError):
        take_lock(LOCK, wait=False)
    if whole_host:
        os.kill(keeper, signal.SIGKILL)
        monkeypatch.setattr(locks, "_SECONDS_UNTIL_STALE", 0.3)
    process.kill()
    finish(process)
    started = time.monotonic()
    take_lock(LOCK, wait=False).close()
    assert time.monotonic() - started < 30


@pytest.mark.parametrize(
    "solver",
    [lambda **more: small_run(assembled=True, **more), lambda **more: mc(L=4, tmax=2, **more)],
)
def test_runs_without_flock_keep_each_other_out(solver, no_flock):
    solver(out="r")
    held = take_lock(Path("r/.apm-fem-lock"), wait=False)
    with held, pytest.raises(InputError, match="Another run is writing"):
        apm_fem.resume("r", tmax=3)
    assert apm_fem.resume("r", tmax=3, quiet=True).summary["t"] == 3


def test_a_library_is_never_replaced(tmp_path, monkeypatch):
    monkeypatch.setattr(compiler, "cache_folder", lambda: tmp_path)
    load, source = compiler._library.__wrapped__, "int seven(void) { return 7; }"
    assert load(source).seven() == 7
    (library,) = tmp_path.glob("*/kernels.so")
    number = library.stat().st_ino
    with monkeypatch.context() as patch:  # An NFS client remembers that a name was missing.
        patch.setattr(Path, "exists", lambda _: False)
        assert load(source).seven() == 7
    assert library.stat().st_ino == number

    damaged = tmp_path / "other" / library.relative_to(tmp_path)
    damaged.parent.mkdir(parents=True)
    damaged.write_text("no library")
    monkeypatch.setattr(compiler, "cache_folder", lambda: tmp_path / "other")
    assert (load(source).seven(), damaged.read_text()) == (7, "no library")
