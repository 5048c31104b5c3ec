"""Checkpoints: a JSON state and one file of arrays, neither of which can hold code.

The arrays go to a new file, and renaming state.json then switches from the old checkpoint to the
new one.
"""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from apm_fem.errors import InputError
from apm_fem.launch.communicators import from_root, on_root
from apm_fem.storage.files import read_json, write_json
from apm_fem.storage.layout import FORMAT, Layout, require_known_format

_STATE = "state.json"


class Checkpoint(NamedTuple):
    state: dict[str, Any]
    arrays: Path
    folder: Path


def save(comm: Any, layout: Layout, state: dict[str, Any], write: Callable[[Path], None]) -> None:
    """All ranks call `write` with the path for the arrays."""
    folder = layout.checkpoints

    def unused_path() -> Path:
        taken = (
            int(path.name.partition(".")[0].partition("-")[2]) for path in folder.glob("arrays-*")
        )
        return folder / f"arrays-{max(taken, default=0) + 1}"

    def switch() -> None:
        digest = _digest(state, arrays)
        document = {"format": FORMAT, "arrays": arrays.name, "sha256": digest, "state": state}
        write_json(folder / _STATE, document)
        for old in set(folder.glob("arrays-*")) - {arrays}:
            old.unlink()

    arrays = from_root(comm, unused_path)
    write(arrays)
    on_root(comm, switch)


def load(layout: Layout) -> Checkpoint:
    path = layout.checkpoints / _STATE
    try:
        document = read_json(path)
    except InputError as error:
        raise _damaged(layout, str(error)) from None
    require_known_format(document, path)
    arrays = layout.checkpoints / Path(str(document.get("arrays"))).name
    if not arrays.is_file() or _digest(document.get("state"), arrays) != document.get("sha256"):
        raise _damaged(layout, f"{_STATE} and {arrays.name} do not match their checksum")
    state = document["state"]
    if document["format"] == 1:
        state["solver"]["steady"] = state["recorder"].pop("steady")
    return Checkpoint(state, arrays, layout.root)


def _damaged(layout: Layout, reason: str) -> InputError:
    return InputError(
        f"The checkpoint in {layout.checkpoints} is damaged ({reason}). The stored fields are not "
        f"affected: start a new run from the last with `--init-run {layout.root}`."
    )


def _digest(state: Any, arrays: Path) -> str:
    with arrays.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256")
    digest.update(json.dumps(state, sort_keys=True).encode())
    return digest.hexdigest()
