"""The accurate scheme's implicit stages on a structured torus, solved directly by circulant.c.

The matrices repeat from tile to tile, so a Fourier transform over the tiles leaves one small block
for each wave. The solution is that of `FreeTransport`, to rounding.
"""

import math

import numpy as np
from scipy import sparse

from apm_fem.arrays import Floats, Indices
from apm_fem.fem.kernels.compiler import Kernels
from apm_fem.fem.kernels.patch import Patch
from apm_fem.fem.space import PeriodicSpace
from apm_fem.model.parameters import Model

# Up to here a transform is fastest as a matrix product, and the whole beats incomplete factors.
_MOST_TILES = 96
_ON_A_LINE = 1e-7  # of a period


class CirculantTransport:
    """Has the interface of `FreeTransport`, and needs no guess."""

    is_direct, is_linear, rtol = True, True, 0.0

    @classmethod
    def of(cls, model: Model, space: PeriodicSpace) -> "CirculantTransport | None":
        """None unless one rank has a mesh that repeats, of a degree whose rows are long."""
        if space.comm.size > 1 or space.degree == 1 or not space.region.is_torus:
            return None
        tiling = _tiling(space)
        if tiling is None:
            return None
        patch = Patch(model, space, layers=0)
        solver = cls(model, patch, *tiling, mean_weight=space.area / space.count)
        return solver if solver._solves(patch) else None

    def __init__(
        self, model: Model, patch: Patch, shape: Indices, slots: Indices, mean_weight: float
    ) -> None:
        """`slots` numbers the field's rows tile by tile, and `shape` counts tiles along the periods."""
        per_tile = len(slots) // shape.prod()
        self._kernels = kernels = Kernels("stages/circulant.c", model, np.float64, NODES=per_tile)
        offsets, mass, transport = _stencils(patch, shape, slots, kernels.lanes)
        first, second = (np.arange(count // 2 + 1) / count for count in shape)
        turns = np.multiply.outer(np.outer(first, [1, -1]), offsets[0])[:, None]
        angles = 2 * np.pi * (turns + np.outer(second, offsets[1])[:, None])
        kernels.bind(
            "Tiles",
            first_waves=len(first),
            second_waves=len(second),
            offsets=offsets.shape[1],
            images=_images(np.argsort(slots).reshape(*shape, per_tile)),
            mirroring=np.where(2 * first[:, None] % 1, np.where(2 * second % 1, 0.0, -1.0), 1.0),
            phases=np.stack([np.cos(angles), np.sin(angles)], axis=-1),
            mass=mass,
            transport=transport,
            blocks=np.broadcast_to(0.0, (*angles.shape[:3], *mass.shape[1:], 2)),
            system=np.zeros((*mass.shape[1:], 2)),
        )
        (self._along, self._along_back), (self._across, self._across_back) = map(_sums, shape)
        self._across_back /= 2  # two waves share each four sums
        self._sums = np.zeros((2, 2, len(first), 2, len(second), per_tile * kernels.lanes))
        self._shift, self.iterations = math.inf, 0
        self._rounding = 4e-16 * patch.transport_rate * mean_weight

    def tighten(self) -> bool:
        return False

    def solve(self, base: Floats, shift: float, slope: Floats, target: float, size: float) -> float:
        """Make `slope` solve M slope = -T (base + shift slope). Returns the rounding of that."""
        kernels, (whole, halfway) = self._kernels, self._sums
        if abs(shift - self._shift) > 1e-13 * shift:  # an even division of time differs by less
            kernels.run("factorise", float(shift))
            self._shift = shift
        lines, halfway_lines = self._sums.reshape(*self._sums.shape[:3], -1)
        kernels.run("fold", base, whole)
        np.matmul(self._along, lines, out=halfway_lines)
        np.matmul(self._across, halfway, out=whole)
        kernels.run("multiply", whole)
        np.matmul(self._across_back, whole, out=halfway)
        np.matmul(self._along_back, halfway_lines, out=lines)
        kernels.run("unfold", whole, slope)
        self.iterations += 1
        return self._rounding * size

    def _solves(self, patch: Patch) -> bool:
        """Nodes may repeat where the triangles between them do not."""
        base = np.random.default_rng(0).random((patch.size, patch.transport.shape[1]))
        slope, shift, mass = np.empty_like(base), 1 / patch.transport_rate, patch.mass
        self.solve(base, shift, slope, 0, 0)
        self.iterations = 0
        transport = sparse.csr_matrix((patch.transport[:, 0], mass.indices, mass.indptr))
        pushed = mass @ slope[patch.row_of, 0]
        residual = pushed + transport @ (base + shift * slope)[patch.row_of, 0]
        return bool(np.abs(residual).max() < 1e-10 * np.abs(pushed).max())


def _tiling(space: PeriodicSpace) -> tuple[Indices, Indices] | None:
    """The tiles along each period, and each node's slot, if the nodes repeat."""
    origin, corners = space.cell_points[0, 0], np.unique(space.cells[:, :3])
    places = (space.region.fractions(space.positions - origin) + _ON_A_LINE) % 1
    shape = (places[corners, ::-1] < 2 * _ON_A_LINE).sum(axis=0)
    if shape.max() > _MOST_TILES or len(corners) not in (shape.prod(), 2 * shape.prod()):
        return None
    tiles, within = np.divmod(places * shape, 1)
    kinds, nodes = np.unique(np.round(within * 480) @ [1000, 1], return_inverse=True)
    slots = (tiles.astype(int) @ [shape[1], 1]) * len(kinds) + nodes
    is_tiled = len(kinds) * shape.prod() == space.count and np.bincount(slots).max() == 1
    return (shape, slots) if is_tiled else None


def _stencils(
    patch: Patch, shape: Indices, slots: Indices, lanes: int
) -> tuple[Indices, Floats, Floats]:
    """The offsets from the first tile to those that it touches, and the blocks of each."""
    mass, per_tile = patch.mass, len(slots) // shape.prod()
    tiles, nodes = np.divmod(slots[patch.row_of], per_tile)
    rows = np.repeat(np.arange(patch.size), np.diff(mass.indptr))
    entries = np.flatnonzero(tiles[rows] == 0)
    touched, offset = np.unique(tiles[mass.indices[entries]], return_inverse=True)
    place = offset, nodes[rows[entries]], nodes[mass.indices[entries]]
    of_mass, of_transport = np.zeros((2, len(touched), per_tile, per_tile, lanes))
    of_mass[place] = mass.data[entries, None]
    of_transport[(*place, slice(patch.transport.shape[1]))] = patch.transport[entries]
    return np.array(np.divmod(touched, shape[1])), of_mass, of_transport


def _images(rows: Indices) -> Indices:
    """For each node of a quarter of the tiles, its row and those of the tiles (+-j, +-k)."""
    first, second = (np.arange(count // 2 + 1) for count in rows.shape[:2])
    return np.stack([rows[j][:, k] for j in (first, -first) for k in (second, -second)], axis=-1)


def _sums(count: int) -> tuple[Floats, Floats]:
    """The cosine and the sine sums over `count` folded tiles, and what undoes them."""
    waves = np.arange(count // 2 + 1)
    angles = 2 * np.pi / count * (np.outer(waves, waves) % count)
    sums = np.array([np.cos(angles), np.sin(angles)])
    shares = np.where(2 * waves % count, 1, 0.5)  # a half for what is its own mirror image
    return sums * shares, sums * (2 / count * shares)
