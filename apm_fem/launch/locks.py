"""This file lock excludes other threads, processes and hosts, and ends when its holder does.

On a host's own disk `flock` is enough. Elsewhere other hosts may not see it, and on GPFS and BeeGFS
no mount option tells. So there the lock is also a folder with one file, which a small heartbeat
process touches for as long as the holder lives.
"""

import errno
import fcntl
import os
import shutil
import subprocess
import sys
import time
import uuid
from contextlib import ExitStack, suppress
from pathlib import Path

from apm_fem.launch.environment import mounts

_SECONDS_BETWEEN_TOUCHES, _SECONDS_UNTIL_STALE = 2.0, 60.0
_LOCAL_FILE_SYSTEMS = {"ext2", "ext3", "ext4", "xfs", "btrfs", "zfs", "f2fs", "tmpfs", "overlay"}
# The heartbeat is a process, because a long call into a library would stall a thread. It ignores
# the signals that stop a run, since the lock must last until the checkpoint is written.
_HEARTBEAT = """
import os, select, signal, sys
for number in signal.SIGINT, signal.SIGTERM, signal.SIGUSR1:
    signal.signal(number, signal.SIG_IGN)
print(flush=True)
while not select.select([0], [], [], float(sys.argv[2]))[0]:
    try:
        os.utime(sys.argv[1])
    except OSError:
        pass
os.unlink(sys.argv[1])
"""


def take_lock(path: Path, *, wait: bool) -> ExitStack:
    """Take the lock, and return a context manager that releases it when it is closed.

    If the lock is held elsewhere and `wait` is false, raise `BlockingIOError`.
    """
    with ExitStack() as held:
        file = held.enter_context(path.open("a"))
        folder = path.absolute().with_name(path.name + ".held")
        # The folder shows a holder on another host, to which this one exports its disk.
        if not _flocked(file.fileno(), wait) or _may_be_shared(path) or folder.exists():
            _hold_folder(folder, wait, held)
        return held.pop_all()


def _may_be_shared(path: Path) -> bool:
    """Return whether the path lies on a file system that other hosts may have mounted too."""
    real = path.resolve()
    around = [mount for mount in reversed(mounts()) if real.is_relative_to(mount.point)]
    nearest = max(around, key=lambda mount: len(mount.point.parts), default=None)
    return bool(nearest and nearest.kind not in _LOCAL_FILE_SYSTEMS)


def _flocked(descriptor: int, wait: bool) -> bool:
    """Take an `flock`, and return False if the file system does not support that."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise _already_held() from None
        return False  # ENOSYS, ENOLCK, EOPNOTSUPP, or a file system's own code for the same
    return True


def _hold_folder(folder: Path, wait: bool, held: ExitStack) -> None:
    """Take the lock by renaming a folder with our file to `folder`.

    The rename succeeds only if `folder` is absent or empty, and the file server decides that
    atomically. A holder's file that has not been touched for too long is removed.
    """
    name = uuid.uuid4().hex
    candidate = folder.with_name(f"{folder.name}-{name}")
    candidate.mkdir()
    held.callback(shutil.rmtree, candidate, ignore_errors=True)
    held.callback(_release, folder / name)
    _start_heartbeat(folder / name, held)
    first_seen: dict[str, float] = {}
    while True:
        (candidate / name).touch()
        try:
            candidate.rename(folder)
            return
        except OSError as error:
            if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
                raise
        now = _modification_time(
            candidate / name
        )  # Both times are read from the file server's clock.
        with suppress(FileNotFoundError):  # It has just been released.
            for holder in os.listdir(folder):
                touched = _modification_time(folder / holder)
                if now - touched > _SECONDS_UNTIL_STALE:
                    (folder / holder).unlink()  # No later holder has this name.
                elif first_seen.setdefault(holder, touched) != touched and not wait:
                    raise _already_held()
        time.sleep(0.1)


def _start_heartbeat(holder_file: Path, held: ExitStack) -> None:
    """Start the heartbeat. When this process dies, its input closes and it releases the lock."""
    heartbeat = subprocess.Popen(
        [sys.executable, "-I", "-S", "-c", _HEARTBEAT, holder_file, str(_SECONDS_BETWEEN_TOUCHES)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )
    held.enter_context(heartbeat)
    held.callback(heartbeat.kill)
    if not (heartbeat.stdout and heartbeat.stdout.readline()):
        raise OSError(f"The process that keeps the lock {holder_file.parent} did not start.")


def _modification_time(path: Path) -> float:
    with path.open("rb") as file:  # Opening makes an NFS client ask the server.
        return os.fstat(file.fileno()).st_mtime


def _release(holder_file: Path) -> None:
    with suppress(OSError):
        holder_file.unlink()
        holder_file.parent.rmdir()


def _already_held() -> BlockingIOError:
    return BlockingIOError(errno.EAGAIN, "Another process holds the lock")
