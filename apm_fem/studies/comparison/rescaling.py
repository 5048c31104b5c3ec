"""This module restates a comparison at another flip rate, and interpolates between sites."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.cases.commands import (
    ComparisonSettings,
)
from apm_fem.cases.users_code import NamedCode
from apm_fem.domain.interpolation import on_grid
from apm_fem.domain.lattice import Lattice
from apm_fem.domain.region import PointIndex
from apm_fem.domain.user_values import from_function
from apm_fem.errors import require
from apm_fem.launch.communicators import from_root
from apm_fem.launch.environment import require_memory
from apm_fem.model.system import hop_rates, system_from_data, system_to_data
from apm_fem.runs.initial_field import droplet_for, external_field, initial_densities

OTHER_SOURCES = dict.fromkeys(
    ["init_file", "init_run", "init_time", "field_file", "disorder", "disorder_seed"]
)
"""These settings are dropped once the start and the field have become functions."""
_MARGIN = 24  # rows, over which a spline forgets that a shifted lattice is no periodic grid


@dataclasses.dataclass(frozen=True, eq=False)
class BetweenSites:
    """This turns values on the sites into a function of x and y in the lattice's own box.

    It is a spline if the values are smooth, and otherwise takes the nearest site's value.
    """

    lattice: Lattice
    values: Floats
    is_smooth: bool = True

    def __call__(self, x: Floats, y: Floats) -> Floats:
        lattice = self.lattice
        if lattice.has_walls:
            return self._within_walls(np.column_stack([x, y])).T
        column, row = (np.column_stack([x, y]) @ np.linalg.inv(lattice.basis)).T.round(9)
        if not self.is_smooth:
            return self.values[lattice.site(*np.floor([column + 0.5, row + 0.5]).astype(int))].T
        rows = np.arange(-_MARGIN, lattice.rows + _MARGIN)[:, None]
        grid = self.values[lattice.site(np.arange(lattice.columns), rows)]
        return on_grid(grid, np.array([row + _MARGIN, column])).T

    def _within_walls(self, points: Floats) -> Floats:
        """Beyond the nearest open site, continue the values with their slope, within their range."""
        lattice, values = self.lattice, self.values
        sites = lattice.origin + lattice.coordinates @ lattice.basis
        index = PointIndex(lattice.region, sites)
        if not self.is_smooth:
            return values[index.nearest(points)[1]]
        places = ((points - lattice.origin) @ np.linalg.inv(lattice.basis)).round(9)
        first = np.floor(places.min(axis=0)) - _MARGIN
        whole = np.indices((places.max(axis=0) - first + _MARGIN).astype(int)).T + first
        spots = lattice.origin + whole.reshape(-1, 2) @ lattice.basis
        nearest = index.nearest(spots)[1]
        mirrored = index.nearest(2 * sites[nearest] - spots)[1]
        grid = np.clip(2 * values[nearest] - values[mirrored], values.min(0), values.max(0))
        return on_grid(grid.reshape(*whole.shape[:2], -1), (places - first).T[::-1])


def evaluated_once(case: ComparisonSettings) -> dict[str, BetweenSites]:
    """Evaluate a user's start and field. They may be random, and both sides need the same draw."""
    lattice, given = case.lattice(), {"init": case.init, "field": case.field}
    where = case.q, lattice.nodes.positions, case.system.states if case.system else ()
    return {
        name: BetweenSites(lattice, from_function(f, name, *where), False)
        for name, f in given.items()
        if callable(f)
    }


def rescaled(case: ComparisonSettings, gamma: float, comm: Any) -> ComparisonSettings:
    """Return the same problem at another flip rate.

    Lengths grow like 1 / sqrt(gamma), times like 1 / gamma, and epsilon shrinks like sqrt(gamma).
    The equations then stay the case's own, except for the part of epsilon in their diffusion. For
    a system, the difference between the rates of opposite hops shrinks as epsilon does.
    """
    factor = math.sqrt(case.gamma / gamma)
    changes: dict[str, Any] = {"gammas": None, "gamma": gamma}
    if case.system:
        systems = {"model": case.model, "equations": case.equations}
        changes |= {name: _with_less_drift(x, factor) for name, x in systems.items() if x}
    else:
        changes["epsilon"] = case.epsilon / factor
    changes |= {name: _even(getattr(case, name) * factor) for name in ("L", "Ly")}
    if case.obstacle:  # They follow the sides, which are rounded.
        x, y = changes["L"] / case.L, changes["Ly"] / case.Ly
        changes["obstacle"] = np.reshape(case.obstacle, (-1, 3)) * [x, y, math.sqrt(x * y)]
    for name in ("tmax", "every", "burn_in", "dt"):
        if time := getattr(case, name):
            changes[name] = float(f"{time * factor**2:.12g}")
    point = case.changed(**changes)
    sites = point.L * point.Ly
    require_memory(900 * sites, f"{sites:.3g} sites at gamma = {gamma:g}", "Raise the least gamma.")
    if case.steady:
        return point
    widest = max(round(case.given.get("cell", 0.5) * factor), 1 if "cell" in case.given else 2)
    cell = max(filter(point.is_tiled_by, range(1, widest + 1)), default=1)
    start = from_root(comm, lambda: _stretched_start(case, point.lattice(), factor))
    return point.changed(cell=cell, **start)


def _with_less_drift(model: NamedCode, factor: float) -> NamedCode:
    """Return the system with its velocities divided by `factor`, and its diffusion as it was."""
    hops = hop_rates(model.code)
    opposite = np.roll(hops, hops.shape[1] // 2, axis=1)
    hops = hops + (1 / factor - 1) * (hops - opposite) / 2
    require(
        hops.min() >= -1e-14 * hops.max(),
        f"The drift would be {1 / factor:.3g} times the model's, which makes a hop rate negative. "
        "Choose --gammas at or below --gamma, the flip rate at which the model is stated.",
    )
    data = system_to_data(model.code) | {"hops": hops.tolist()}
    return NamedCode.of(model, system_from_data(data))


def _stretched_start(case: ComparisonSettings, lattice: Lattice, factor: float) -> dict[str, Any]:
    """Return the case's start, droplet and field, read where the new sites fall in its own box."""
    sites, region = lattice.nodes, case.lattice().nodes.region
    points = sites.region.fractions(sites.points) @ region.sides
    shrunk = dataclasses.replace(sites, region=region, points=points)
    densities = initial_densities(case, shrunk)
    changes: dict[str, Callable[..., Any] | float | None] = {
        **OTHER_SOURCES,
        "init": BetweenSites(lattice, densities),
    }
    if (field := external_field(case, shrunk)) is not None:
        changes["field"] = BetweenSites(lattice, field)
    if case.adds_droplet and (droplet := droplet_for(case, shrunk, densities)):
        changes["droplet_state"], changes["droplet_density"] = droplet.state, droplet.density
        changes["droplet_radius"] = droplet.radius * factor
    return changes


def _even(length: float) -> int:
    return 2 * max(round(length / 2), 1)
