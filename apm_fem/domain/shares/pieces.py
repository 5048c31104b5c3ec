# Delete this adapter once studies/sweep/identity.py calls `Nodes.on`.
from typing import Any


def subdivided_piece(comm: Any, mesh: Any, factor: int) -> Any:
    return mesh, factor
