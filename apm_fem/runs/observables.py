"""The columns that a case adds to the time series: the user's own, and a droplet's area."""

import inspect
import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.domain.shares.share import Places, gathered
from apm_fem.errors import InputError, require
from apm_fem.launch.communicators import from_root
from apm_fem.model.parameters import magnetisations

_ORDERED = 0.25  # m / rho
USUAL_COLUMN = re.compile(
    r"t|frame|mass|pattern|state|speed"
    r"|rho_(min|max|mean|gas|liq)|m_(\d+|max)|polarisation_[xy]"
)


class Observables:
    """Each is a function of x, y and the densities, and of `weights` and `t` if it names them.

    The user's see the whole field, on rank 0.
    """

    def __init__(self, case: Any, nodes: Places, droplet_state: int | None) -> None:
        self.functions = functions = dict(case.given.get("observables", {}))
        self._nodes, self._of_user = nodes, list(functions)
        taken = ", ".join(
            name for name in functions if name == "droplet_area" or USUAL_COLUMN.fullmatch(name)
        )
        require(
            not taken, f"The time series has {taken} already. Give the observable another name."
        )
        if droplet_state:
            self.functions["droplet_area"] = _droplet_area(droplet_state)

    def __call__(self, t: float, densities: Floats) -> dict[str, float | None]:
        """`densities` has the rows of this rank's nodes."""
        nodes, comm, row = self._nodes, self._nodes.comm, {}
        if self._of_user:
            whole: Any = [gathered(comm, x) for x in (nodes.positions, nodes.weights, densities)]
            row = from_root(comm, lambda: {x: self._value(x, t, *whole) for x in self._of_user})
        if area := self.functions.get("droplet_area"):
            row["droplet_area"] = comm.allreduce(area(*nodes.positions.T, densities, nodes.weights))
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
        """Where its state is the most numerous, and ordered."""
        order = magnetisations(densities)
        is_ordered = order[:, state - 1] > _ORDERED * densities.sum(axis=1)
        return float(weights @ (is_ordered & (order.argmax(axis=1) == state - 1)))

    return area
