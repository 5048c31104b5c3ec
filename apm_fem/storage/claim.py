"""Claiming an output folder, so that no existing work is lost and no two runs write to it."""

import os
import shutil
from contextlib import ExitStack, suppress
from pathlib import Path

from apm_fem.errors import InputError, require
from apm_fem.launch.locks import take_lock
from apm_fem.storage.layout import Layout


def require_writable(path: Path) -> None:
    """Raise unless the folder `path` can be written to, or can be made."""
    nearest = next(folder for folder in (path, *path.absolute().parents) if os.path.lexists(folder))
    require(nearest.is_dir(), f"Cannot write to {path}: {nearest} is not a folder.")
    require(os.access(nearest, os.W_OK), f"Cannot write to {path}: {nearest} is read-only.")


def holds_something(path: Path) -> bool:
    """Return whether `path` exists and is not an empty folder, as workflow managers make ahead."""
    is_folder = path.is_dir() and not path.is_symlink()
    return any(path.iterdir()) if is_folder else os.path.lexists(path)


def require_new_file(path: Path, overwrite: bool) -> None:
    require_writable(path.parent)
    require(not path.is_dir(), f"{path} is a folder. Name a file.")
    require(overwrite or not path.exists(), f"{path} exists. Choose another name, or --overwrite.")


def require_available(path: Path, overwrite: bool) -> None:
    """Raise unless a new run may be written to `path`. Nothing is changed."""
    require_writable(path)
    layout = Layout(path)
    if layout.lock.exists():
        lock(layout).close()
    _require_no_loss(layout, overwrite)


def claim(wanted: Layout | None, overwrite: bool) -> tuple[Layout, ExitStack]:
    """Return an empty run folder, and a lock that keeps other runs out until it is closed."""
    layout = wanted or Layout(fresh_folder("run"))
    _require_no_loss(layout, overwrite)
    layout.root.mkdir(parents=True, exist_ok=True)
    with lock(layout) as held:
        _require_no_loss(layout, overwrite)  # Another run may have come and gone meanwhile.
        for entry in layout.contents():
            shutil.rmtree(entry) if entry.is_dir() else entry.unlink(missing_ok=True)
        return layout, held.pop_all()


def fresh_folder(stem: str) -> Path:
    """Make the first of `stem`-1, `stem`-2, ... that does not exist."""
    number = 1
    while True:
        with suppress(FileExistsError):
            (path := Path(f"{stem}-{number}")).mkdir()
            return path
        number += 1


def lock(layout: Layout) -> ExitStack:
    try:
        return take_lock(layout.lock, wait=False)
    except BlockingIOError:
        raise InputError(
            f"Another run is writing to {layout.name}. Wait for it, or choose another folder."
        ) from None


def _require_no_loss(layout: Layout, overwrite: bool) -> None:
    if layout.description.exists() and (layout.lock.exists() or layout.frames.exists()):
        require(
            overwrite,
            f"{layout.name} holds a run already. Choose another --out, continue it with "
            "`apm-fem resume`, or replace it with --overwrite.",
        )
    elif not layout.lock.exists():  # With a lock but no description, a run died while starting.
        clashes = [entry.name for entry in layout.contents() if holds_something(entry)]
        require(
            not clashes,
            f"{layout.name} is not a run folder, and a run would replace its {', '.join(clashes)}. "
            "Choose another --out.",
        )
