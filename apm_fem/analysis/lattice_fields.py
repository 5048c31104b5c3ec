"""Looks at particle counts, whose shot noise must not be taken for structure."""

import dataclasses
from typing import Any

import numpy as np
from scipy import sparse

from apm_fem.analysis.grid import Grid, Profile, Slab
from apm_fem.analysis.pattern import Pattern, Thresholds, find_pattern
from apm_fem.arrays import Floats
from apm_fem.domain.nodes import Nodes
from apm_fem.domain.region import Winding

_SITES_PER_CELL_SIDE, _MOST_CELLS_PER_SIDE = 5, 32


class LatticeViewer:
    """Finds the pattern on cells of many sites, and takes profiles site by site."""

    def __init__(self, nodes: Nodes, particles: float) -> None:
        self._region = region = nodes.region
        sides = np.clip(region.lengths // _SITES_PER_CELL_SIDE, 1, _MOST_CELLS_PER_SIDE).astype(int)
        sides |= ~region.periodic  # so that one cell is as far from one wall as from the other
        self._coarse = Slab(Grid(region, (int(sides[0]), int(sides[1])), np.zeros(2)))
        places = region.fractions(nodes.positions) * sides + 0.5 * region.periodic
        places = np.floor(places + 1e-9).astype(int) % sides
        cells = places[:, 0] * sides[1] + places[:, 1]
        self._members = members = np.bincount(cells, minlength=sides.prod())
        self._coarsen = sparse.csc_matrix(
            (1 / members[cells], cells, np.arange(nodes.count + 1)), (len(members), nodes.count)
        )
        per_cell = particles / len(members)
        self._thresholds = Thresholds(
            contrast=0.12 + 1.5 / per_cell**0.5,
            order=0.2 + 1 / particles**0.5,
            straightness=0.6,
            noise=1 / per_cell,
        )
        if region.is_filled:
            self._fine = Slab(Grid.covering(nodes))
            self._on_fine = nodes.interpolation(self._fine.grid.points())
            self._on_fine.data[self._on_fine.data < 1e-9] = 0
        self._averaging: dict[Winding, Any] = {}

    def pattern(self, densities: Floats, with_axes: bool = True) -> Pattern:
        coarse = self._coarsen @ densities
        if not self._region.is_filled:
            means = densities.mean(axis=0)
            variances = np.average((coarse - means) ** 2, 0, self._members)
            return Pattern.of_no_kind(means, np.sqrt(variances))
        found = find_pattern(self._coarse, coarse, self._thresholds)
        if not self._region.is_torus:  # Cells differ in size, which weighs the wall layers wrongly.
            found = dataclasses.replace(found, means=densities.mean(axis=0))
        windings = {found.profile.winding, *[(1, 0), (0, 1)] * with_axes}
        fine = {winding: self.profile(densities, winding) for winding in windings}
        axes = [fine[1, 0], fine[0, 1]] if with_axes else []
        return dataclasses.replace(found, strongest=fine[found.profile.winding], axis_profiles=axes)

    def profile(self, densities: Floats, winding: Winding) -> Profile:
        if winding not in self._averaging:
            self._averaging[winding] = (self._fine.averaging(winding) @ self._on_fine).tocsr()
        return self._fine.grid.profile(winding, self._averaging[winding] @ densities)
