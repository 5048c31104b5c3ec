# Delete this adapter once studies/sweep/identity.py calls `Nodes.on`.
from typing import Any

from apm_fem.domain.nodes import Nodes


def share_of(comm: Any, piece: Any, degree: int) -> Nodes:
    return Nodes.on(piece[0], degree, piece[1], comm)
