"""A droplet put into the middle of a flock."""

import math
from dataclasses import dataclass

import numpy as np

from apm_fem.arrays import Floats, Indices
from apm_fem.domain.nodes import Nodes
from apm_fem.domain.region import Region
from apm_fem.domain.shares.share import Places
from apm_fem.errors import require
from apm_fem.model.parameters import Model

_STREAM = 0xD409  # keeps the added particles independent of other draws from the same seed


@dataclass(frozen=True)
class Droplet:
    """All particles within `radius` take `state`, and more are added up to `density`.

    None are removed: a droplet is never thinner than what it replaces.
    """

    state: int
    radius: float
    density: float

    def check(self, model: Model, region: Region) -> None:
        require(
            1 <= self.state <= model.q,
            f"The droplet's state is {self.state}, but the states are 1 to {model.q}.",
        )
        require(
            0 < self.radius < region.girth / 2,
            f"A droplet of radius {self.radius:g} does not fit the box. "
            f"Choose a radius above 0 and below {region.girth / 2:g}, or a larger box.",
        )
        require(
            0 < self.density < math.inf,
            f"The droplet's density is {self.density:g}, but it must be finite and above 0.",
        )
        require(
            self.density <= (model.max_occupancy or math.inf),
            f"The droplet's density {self.density:g} exceeds max_occupancy = {model.max_occupancy}.",
        )

    def in_densities(self, densities: Floats, model: Model, nodes: Places) -> Floats:
        """With a smooth edge, about one lattice site wide, that keeps the area pi radius^2."""
        self.check(model, nodes.region)
        squares = self._distances(nodes) ** 2
        require(
            nodes.comm.allreduce(int((squares < self.radius**2).sum())),
            f"No node lies in the droplet of radius {self.radius:g}. Raise the radius or --N.",
        )
        depth = (self.radius**2 - squares) / (2 * self.radius)
        inside = (1 + np.tanh(depth / min(1.0, self.radius / 8))) / 2
        result = (1 - inside[:, None]) * densities
        result[:, self.state - 1] += inside * np.maximum(densities.sum(axis=1), self.density)
        return result

    def in_counts(
        self, counts: Indices, model: Model, sites: Nodes, key: tuple[int, int]
    ) -> Indices:
        """`key` is the seed and the replica's number."""
        self.check(model, sites.region)
        inside = np.flatnonzero(self._distances(sites) <= self.radius + 1e-9)
        require(len(inside), f"No site lies in the droplet of radius {self.radius:g}. Raise it.")
        totals = counts[inside].sum(axis=1).astype(np.int64)
        added = max(round(self.density * len(inside)) - int(totals.sum()), 0)
        require(
            added + int(counts.sum()) < 2**31,
            f"The droplet would add {added:.3g} particles. Lower its density or its radius.",
        )
        random = np.random.default_rng(np.random.SeedSequence(key[0], spawn_key=(key[1], _STREAM)))
        if model.max_occupancy:
            vacancies = np.maximum(int(model.max_occupancy) - totals, 0)
            totals += random.multivariate_hypergeometric(vacancies, min(added, vacancies.sum()))
        else:
            totals += random.multinomial(added, np.full(len(inside), 1 / len(inside)))
        result = counts.copy()
        result[inside] = 0
        result[inside, self.state - 1] = totals
        return result

    def _distances(self, nodes: Places) -> Floats:
        return nodes.region.distances(nodes.positions - nodes.region.centre)


def opposite_state(state: int, q: int) -> int:
    return (state - 1 + q // 2) % q + 1
