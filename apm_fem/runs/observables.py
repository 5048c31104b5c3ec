"""The columns that a case adds to the time series: the user's own, and a droplet's area."""

import inspect
import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.domain.distributed import gather_rows
from apm_fem.domain.nodes import Nodes
from apm_fem.errors import InputError, require
from apm_fem.launch.communicators import from_root
from apm_fem.model.parameters import magnetisations

_ORDERED = 0.25  # A node counts as ordered if m / rho exceeds this.
USUAL_COLUMN = re.compile(
    r"t|frame|mass|pattern|state|speed"
    r"|rho_(min|max|mean|gas|liq)|m_(\d+|max)|polarisation_[xy]"
)


class Observables:
    """`Observables` evaluates the functions that give those columns.

    Each takes x, y and the densities, and also `weights` and `t` if it has such parameters. The
    user's functions are called on rank 0, with the values at all unknowns.
    """

    def __init__(self, case: Any, nodes: Nodes, droplet_state: int | None) -> None:
        self.functions = functions = dict(case.given.get("observables", {}))
        self._of_user = list(functions)
        taken = ", ".join(
            name for name in functions if name == "droplet_area" or USUAL_COLUMN.fullmatch(name)
        )
        require(
            not taken, f"The time series has {taken} already. Give the observable another name."
        )
        if droplet_state:
            self.functions["droplet_area"] = _droplet_area(droplet_state)
        if functions:  # The nodes themselves are not kept, so that a run can free their mesh.
            self._comm, self._positions, self._weights = nodes.comm, nodes.positions, nodes.weights

    def __call__(self, t: float, densities: Floats) -> dict[str, float | None]:
        """Return the columns at time t, given this rank's block of the densities, (unknowns, q)."""
        if not self.functions:
            return {}
        comm, positions, weights, row = self._comm, self._positions, self._weights, {}
        if self._of_user:
            whole: Any = [gather_rows(comm, x) for x in (positions, weights, densities)]
            row = from_root(comm, lambda: {x: self._value(x, t, *whole) for x in self._of_user})
        if area := self.functions.get("droplet_area"):
            row["droplet_area"] = comm.allreduce(area(*positions.T, densities, weights))
        return row

    def _value(
        self, name: str, t: float, positions: Floats, weights: Floats, densities: Floats
    ) -> float | None:
        function, offered = self.functions[name], {"weights": weights.copy(), "t": t}
        try:
            named = {
                k: x for k, x in offered.items() if k in inspect.signature(function).parameters
            }
            value = function(*positions.T.copy(), densities.copy(), **named)
        except Exception as error:
            raise InputError(
                f"The observable {name}(x, y, densities) failed at t = {t:g}: {error!r}"
            ) from error
        number = np.asarray(math.nan if value is None else value)
        require(
            number.size == 1 and number.dtype.kind in "biuf",
            f"The observable {name} must return one real number, not {value!r:.60}.",
        )
        return float(number.item()) if np.isfinite(number).all() else None


def _droplet_area(state: int) -> Callable[..., float]:
    def area(x: Floats, y: Floats, densities: Floats, weights: Floats) -> float:
        """Return the area in which the droplet's state is the most numerous one, and ordered."""
        order = magnetisations(densities)
        is_ordered = order[:, state - 1] > _ORDERED * densities.sum(axis=1)
        return float(weights @ (is_ordered & (order.argmax(axis=1) == state - 1)))

    return area
