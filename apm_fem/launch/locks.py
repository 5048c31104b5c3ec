"""The one kind of lock: for threads, processes and hosts. It ends with its holder.

Where the file system has no `flock` that all hosts see, the lock is a folder with one file, which
a small process touches for as long as the holder lives.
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
_FLOCK_ON_ONE_HOST = {"localflock", "nolock", "local_lock=all", "local_lock=flock"}  # Lustre, NFS
# A process, since a long call into a library would stall a thread. A stop is not meant for it.
_KEEPER = """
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
    """Held until it is closed. Without `wait`, another's lock raises `BlockingIOError`."""
    with ExitStack() as held:
        file = held.enter_context(path.open("a"))
        if _flock_is_local(path) or not _flocked(file.fileno(), wait):
            _hold_folder(path.absolute().with_name(path.name + ".held"), wait, held)
        return held.pop_all()


def _flock_is_local(path: Path) -> bool:
    real = path.resolve()
    around = [mount for mount in reversed(mounts()) if real.is_relative_to(mount.point)]
    nearest = max(around, key=lambda mount: len(mount.point.parts), default=None)
    return bool(nearest and nearest.options & _FLOCK_ON_ONE_HOST)


def _flocked(descriptor: int, wait: bool) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise _taken() from None
        return False  # ENOSYS, ENOLCK, EOPNOTSUPP, or a file system's own code for the same
    return True


def _hold_folder(folder: Path, wait: bool, held: ExitStack) -> None:
    """A rename succeeds only onto an empty folder or none, and the file server decides that."""
    name = uuid.uuid4().hex
    offer = folder.with_name(f"{folder.name}-{name}")
    offer.mkdir()
    held.callback(shutil.rmtree, offer, ignore_errors=True)
    held.callback(_release, folder / name)
    _start_keeper(folder / name, held)
    first_seen: dict[str, float] = {}
    while True:
        (offer / name).touch()
        try:
            offer.rename(folder)
            return
        except OSError as error:
            if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
                raise
        now = _touched(offer / name)  # by the file server's clock, as the holder's time is
        with suppress(FileNotFoundError):  # It has just been released.
            for holder in os.listdir(folder):
                touched = _touched(folder / holder)
                if now - touched > _SECONDS_UNTIL_STALE:
                    (folder / holder).unlink()  # No later holder has this name.
                elif first_seen.setdefault(holder, touched) != touched and not wait:
                    raise _taken()
        time.sleep(0.1)


def _start_keeper(token: Path, held: ExitStack) -> None:
    """It sees its input end when this process dies, and then releases the lock."""
    keeper = subprocess.Popen(
        [sys.executable, "-I", "-S", "-c", _KEEPER, token, str(_SECONDS_BETWEEN_TOUCHES)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )
    held.enter_context(keeper)
    held.callback(keeper.kill)
    if not (keeper.stdout and keeper.stdout.readline()):
        raise OSError(f"The process that keeps the lock {token.parent} did not start.")


def _touched(path: Path) -> float:
    with path.open("rb") as file:  # Opening makes an NFS client ask the server.
        return os.fstat(file.fileno()).st_mtime


def _release(token: Path) -> None:
    with suppress(OSError):
        token.unlink()
        token.parent.rmdir()


def _taken() -> BlockingIOError:
    return BlockingIOError(errno.EAGAIN, "Another process holds the lock")
