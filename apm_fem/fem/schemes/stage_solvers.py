"""This module solves the implicit stages of the accurate scheme.

`StageSolver` is the interface, and `stage_solver` chooses among its three tuned implementations. M is the
mass matrix, and T the transport.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from apm_fem.arrays import Floats, Indices
from apm_fem.errors import NumericalError
from apm_fem.fem.kernels.compiler import Kernels
from apm_fem.fem.kernels.incomplete_lu import BlockLU, FillPattern, IncompleteLU
from apm_fem.fem.kernels.local_matrices import LocalMatrices
from apm_fem.fem.kernels.restricted import RestrictedFlux
from apm_fem.fem.kernels.vectors import VectorOperations
from apm_fem.fem.krylov import IterativeRefinement, Kernel, sample_indices, user_chose_krylov
from apm_fem.fem.space import LocalSpace
from apm_fem.model.hopping import Hopping, hopping_of
from apm_fem.model.system_model import AnyModel

_GUESS_AGES = (1, 2, 3)  # A first guess combines the slopes of this many solves ago.
_REFIT_INTERVAL = 8  # steps between fits of that combination

# With free hops, the factors of a nearby shift precondition until new ones would be cheaper.
_MAX_MISMATCH, _MAX_MISMATCHED_SOLVES = 0.15, 5
_ROUNDING = 1e-12

MAX_NEWTON_ITERATIONS = 15
_MAX_NEWTON_MISMATCH = 0.1  # relative, between a stage's shift and that of the factors
_SLOWEST_CONTRACTION = 0.1  # A Newton iteration that reduces the residual less renews the Jacobian.
_REDUCTION = 3e-3  # Each linear solve is asked for this much, as an old Jacobian gives no more.
_GOOD_FACTORS = 0.03  # Factors that contract the residual this much need no Krylov method.

# Up to this many tiles a side, the Fourier transform is fastest as a matrix product, and the direct
# solve beats incomplete factors.
_MAX_TILES = 96
_POSITION_TOLERANCE = 1e-7  # relative to a period


class Stage(NamedTuple):
    """A `Stage` is the equation M slope = -T(base + shift slope), where base = weights @ rows.

    `rows` holds, flattened, the implicit and the explicit slope of each stage in turn, and then the
    densities. The solver fills in `base` and `slope`, both of shape (owned unknowns, q). `slope` is
    a view of row 2 * `number`. `target` is the error allowed in the norm of the slope, and `size`
    is the norm of the densities, which sets the level of rounding errors.
    """

    number: int
    rows: Floats
    weights: Floats
    base: Floats
    shift: float
    slope: Floats
    target: float
    size: float


class StageFailed(NumericalError):
    """Newton's method did not converge in a stage. It may with a shorter step."""


class StageSolver(Protocol):
    """A `StageSolver` solves the implicit stages, from a first guess of its own if it needs one."""

    rtol: float
    """The relative tolerance in effect, from which the scheme derives each stage's target."""

    @property
    def iterations(self) -> int:
        """Return the number of linear iterations so far."""

    def solve_stage(self, stage: Stage) -> float:
        """Fill in the stage's base and slope, and return the residual norm that was aimed at.

        The solver forms the base too, so that one reading of the rows also gives its first guess.
        """

    def tighten_if(self, is_inexact: Callable[[], bool]) -> bool:
        """Check all later solves if the last ones went unchecked and `is_inexact()` holds.

        Return whether that happened, in which case the step should be repeated.
        """


def stage_solver(model: AnyModel, space: LocalSpace, rtol: float, stages: range) -> StageSolver:
    """Return the fastest solver for this model and mesh. Each step will solve for `stages`."""
    if hopping := hopping_of(model):
        return RestrictedTransport(model, hopping, space, rtol, stages)
    direct = None if user_chose_krylov() else CirculantTransport.of(model, space)
    return direct or FreeTransport(model, space, rtol, stages)


class _IterativeTransport(ABC):
    """An iterative solver starts each stage from a linear combination of the latest slopes.

    Every few steps, each stage's combination is fitted to the slope that was found there.
    """

    def __init__(
        self,
        model: AnyModel,
        space: LocalSpace,
        subdomain: LocalMatrices,
        multiply: Kernel,
        precondition: Kernel,
        rtol: float,
        stages: range,
    ) -> None:
        self._shift, self._factors_shift = 0.0, math.inf
        self._fetch = space.ghost_scatter(subdomain.overlap, model.q)
        self._refinement = IterativeRefinement(
            model, space, subdomain, multiply, precondition, rtol
        )
        self.rtol = self._refinement.rtol
        self._vectors = VectorOperations(model, space.weights)
        self._stages, self._steps = stages, 0
        self._samples = sample_indices(space.owned * model.q)
        self._guess_weights = np.tile(np.eye(1, len(_GUESS_AGES)), (stages.stop, 1))

    @property
    def iterations(self) -> int:
        return self._refinement.iterations

    def solve_stage(self, stage: Stage) -> float:
        number, rows, stages = stage.number, stage.rows, self._stages
        latest = [stages[number - stages.start - age] for age in _GUESS_AGES]
        weights = np.zeros((2, len(rows)))
        weights[0], weights[1, ::2][latest] = stage.weights, self._guess_weights[number]
        self._vectors.combine_twice(rows, weights, stage.base, stage.slope)
        reached = self.solve(stage.base, stage.shift, stage.slope, stage.target, stage.size)
        if self._steps % _REFIT_INTERVAL == 2 and stage.base.size:
            found, *known = rows[::2][np.ix_([number, *latest], self._samples)]
            self._guess_weights[number] = np.linalg.lstsq(np.transpose(known), found, 1e-4)[0]
        self._steps += number == stages[-1]
        return reached

    @abstractmethod
    def solve(self, base: Floats, shift: float, slope: Floats, target: float, size: float) -> float:
        """Improve the guess in `slope`, in place. The arguments are those of a `Stage`."""


class FreeTransport(_IterativeTransport):
    """A `FreeTransport` solves the linear stages of free hops on any mesh, with transport.c."""

    def __init__(self, model: AnyModel, space: LocalSpace, rtol: float, stages: range) -> None:
        self._subdomain = subdomain = LocalMatrices(model, space, layers=2)
        self._double, self._single = (
            _transport_kernels(model, subdomain, kind) for kind in (np.float64, np.float32)
        )
        self._factors = IncompleteLU(model, subdomain, FillPattern.of(subdomain, rounds=2))
        self._contraction, self._mismatched_solves = 1.0, 0
        super().__init__(
            model,
            space,
            subdomain,
            lambda x, out: self._single.run("multiply", self._shift, *x, out),
            self._factors.apply,
            rtol,
            stages,
        )

    def tighten_if(self, is_inexact: Callable[[], bool]) -> bool:
        if self._refinement.verifies or not is_inexact():
            return False
        self._refinement.verifies = True
        return True

    def solve(self, base: Floats, shift: float, slope: Floats, target: float, size: float) -> float:
        rounding = self._subdomain.transport_rate * size
        use_single = target > 1e-7 * rounding and not self._refinement.verifies
        kernels = self._single if use_single else self._double
        self._shift = float(shift)
        mismatch = abs(self._factors_shift - shift) / (shift or 1)
        self._mismatched_solves += mismatch > 1e-6
        if mismatch > _MAX_MISMATCH or self._mismatched_solves > _MAX_MISMATCHED_SOLVES:
            self._factors.factorise(self._subdomain, shift)
            self._factors_shift, self._contraction = shift, self._refinement.contraction()
            mismatch = self._mismatched_solves = 0
        whole_base = base, self._fetch(base)
        return self._refinement.refine(
            slope,
            lambda x, out: kernels.run("residual", self._shift, *x, *whole_base, out),
            max(target, 4e-16 * rounding),
            stiffness=1 + shift * self._subdomain.transport_rate,
            contraction=self._contraction + mismatch,
        )


def _transport_kernels(model: AnyModel, subdomain: LocalMatrices, precision: type) -> Kernels:
    kernels = Kernels("transport.c", model, precision)
    padding, starts = [(0, 0), (0, kernels.padded_q - model.q)], subdomain.mass.indptr[:-1]
    row_sums, sizes = (
        np.add.reduceat(x, starts) for x in (subdomain.transport, np.abs(subdomain.transport))
    )
    row_sums[np.abs(row_sums) < _ROUNDING * sizes] = 0
    kernels.bind(
        "Operator",
        nodes=subdomain.size,
        row_of=subdomain.row_of,
        starts=subdomain.mass.indptr,
        columns=subdomain.mass.indices,
        value_starts=starts,
        mass=subdomain.mass.data,
        transport=np.pad(subdomain.transport, padding),
        row_sums=np.pad(row_sums, padding),
        first=np.zeros((subdomain.size, kernels.padded_q)),
        second=np.zeros((subdomain.size, kernels.padded_q)),
    )
    kernels.run("deduplicate_rows")
    return kernels


class RestrictedTransport(_IterativeTransport):
    """A `RestrictedTransport` solves the nonlinear stages of restricted hopping.

    In a jam all diffusion comes from the total density's gradient, which couples the states. So it
    uses Newton's method with q x q blocks, and keeps a Jacobian for as long as it converges well.
    """

    def __init__(
        self, model: AnyModel, hopping: Hopping, space: LocalSpace, rtol: float, stages: range
    ) -> None:
        subdomain = LocalMatrices(model, space, layers=2)
        fill, self._rate = FillPattern.of(subdomain, rounds=2), subdomain.transport_rate
        self._flux = RestrictedFlux(model, hopping, subdomain, space.degree)
        self._of_mass, self._of_step = (
            IncompleteLU(model, subdomain, fill),
            BlockLU(model, subdomain, fill),
        )
        self._of_mass.factorise(subdomain, 0)
        super().__init__(
            model,
            space,
            subdomain,
            lambda x, out: self._flux.multiply(self._shift, x, out),
            lambda x, out: (self._of_step if self._shift else self._of_mass).apply(x, out),
            rtol,
            stages,
        )
        self._mass_contraction, self._step_contraction = self._refinement.contraction(), 1.0

    def tighten_if(self, is_inexact: Callable[[], bool]) -> bool:
        return False  # Newton's method checks every residual anyway.

    def solve(self, base: Floats, shift: float, slope: Floats, target: float, size: float) -> float:
        refinement, whole_base, last_norm = self._refinement, (base, self._fetch(base)), math.inf
        target = refinement.in_residual_units(max(target, 2e-15 * self._rate * size))
        self._shift = shift
        for _ in range(MAX_NEWTON_ITERATIONS):
            norm = refinement.residual_norm(
                slope, lambda x, out: self._flux.residual(whole_base, shift, x, out)
            )
            if norm <= target:
                return target
            if not norm < 1e3 * last_norm:
                break
            is_slow = norm > _SLOWEST_CONTRACTION * last_norm
            if shift and (is_slow or abs(self._factors_shift / shift - 1) > _MAX_NEWTON_MISMATCH):
                self._renew_factors()
            contraction = self._step_contraction if shift else self._mass_contraction
            reduction = max(target / norm / 2, _REDUCTION)
            try:
                refinement.correct(
                    slope, None if contraction < _GOOD_FACTORS and not is_slow else reduction
                )
            except NumericalError as error:
                self._factors_shift = math.inf
                raise StageFailed(*error.args) from None
            last_norm = norm
        self._factors_shift = math.inf
        raise StageFailed("Newton's method failed in a stage. Lower --dt, or leave it out.")

    def _renew_factors(self) -> None:
        self._flux.linearise()
        self._of_step.factorise(self._flux.jacobian, self._shift)
        self._factors_shift, self._step_contraction = self._shift, self._refinement.contraction()


class CirculantTransport:
    """A `CirculantTransport` solves the linear stages directly on a structured torus.

    The matrices repeat from tile to tile, so a Fourier transform over the tiles leaves one small
    block for each wave, which circulant.c inverts. It needs no first guess, and its solution is
    that of `FreeTransport` up to rounding.
    """

    rtol = 0.0

    @classmethod
    def of(cls, model: AnyModel, space: LocalSpace) -> "CirculantTransport | None":
        """Return a solver if one rank holds a torus whose mesh repeats, and otherwise None.

        Linear elements also give None, since their rows are too short for the transform to pay.
        """
        if space.comm.size > 1 or space.degree == 1 or not space.region.is_torus:
            return None
        tiling = _tiling(space)
        if tiling is None:
            return None
        subdomain = LocalMatrices(model, space, layers=0)
        solver = cls(model, space, subdomain, *tiling)
        return solver if solver._solves(subdomain) else None

    def __init__(
        self,
        model: AnyModel,
        space: LocalSpace,
        subdomain: LocalMatrices,
        shape: Indices,
        slots: Indices,
    ) -> None:
        """Build the solver from the `shape` and the `slots` that `_tiling` returns."""
        per_tile = len(slots) // shape.prod()
        self._kernels = kernels = Kernels("circulant.c", model, np.float64, NODES=per_tile)
        offsets, mass, transport = _stencils(subdomain, shape, slots, kernels.padded_q)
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
        (self._along, self._along_back), (self._across, self._across_back) = map(
            _fourier_matrices, shape
        )
        self._across_back /= 2  # Each set of four sums serves two waves.
        self._sums = np.zeros((2, 2, len(first), 2, len(second), per_tile * kernels.padded_q))
        self._shift, self.iterations = math.inf, 0
        self._rounding = 4e-16 * subdomain.transport_rate * (space.area / space.count)
        self._vectors = VectorOperations(model, space.weights)

    def tighten_if(self, is_inexact: Callable[[], bool]) -> bool:
        return False

    def solve_stage(self, stage: Stage) -> float:
        weights = np.zeros((2, len(stage.rows)))
        weights[0] = stage.weights
        self._vectors.combine_twice(stage.rows, weights, stage.base, None)
        self.solve(stage.base, stage.shift, stage.slope)
        return self._rounding * stage.size

    def solve(self, base: Floats, shift: float, slope: Floats) -> None:
        """Write the solution of M slope = -T (base + shift slope) into `slope`."""
        kernels, (whole, halfway) = self._kernels, self._sums
        # Equal steps differ by less than this, through rounding.
        if abs(shift - self._shift) > 1e-13 * shift:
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

    def _solves(self, subdomain: LocalMatrices) -> bool:
        """Return whether a trial solve is right: the nodes may repeat while the triangles do not."""
        base = np.random.default_rng(0).random((subdomain.size, subdomain.transport.shape[1]))
        slope, shift, mass = (
            np.empty_like(base),
            1 / (subdomain.transport_rate or 1),
            subdomain.mass,
        )
        self.solve(base, shift, slope)
        self.iterations = 0
        # One state is not enough: it may stand still, or not feel how the triangles differ.
        for entries, start, rate in zip(subdomain.transport.T, base.T, slope.T):
            transport = sparse.csr_matrix((entries, mass.indices, mass.indptr))
            mass_term = mass @ rate[subdomain.row_of]
            residual = mass_term + transport @ (start + shift * rate)[subdomain.row_of]
            if not np.abs(residual).max() <= 1e-10 * np.abs(mass_term).max():
                return False
        return True


def _tiling(space: LocalSpace) -> tuple[Indices, Indices] | None:
    """Return the number of tiles along each period, and each node's index when listed tile by tile.

    The result is None if the nodes do not repeat, or there are too many tiles.
    """
    origin, corners = space.cell_points[0, 0], np.unique(space.cells[:, :3])
    fractions = (space.region.fractions(space.positions - origin) + _POSITION_TOLERANCE) % 1
    shape = (fractions[corners, ::-1] < 2 * _POSITION_TOLERANCE).sum(axis=0)
    if shape.max() > _MAX_TILES or len(corners) not in (shape.prod(), 2 * shape.prod()):
        return None
    tiles, within = np.divmod(fractions * shape, 1)
    kinds, nodes = np.unique(np.round(within * 480) @ [1000, 1], return_inverse=True)
    slots = (tiles.astype(int) @ [shape[1], 1]) * len(kinds) + nodes
    is_tiled = len(kinds) * shape.prod() == space.count and np.bincount(slots).max() == 1
    return (shape, slots) if is_tiled else None


def _stencils(
    subdomain: LocalMatrices, shape: Indices, slots: Indices, padded_q: int
) -> tuple[Indices, Floats, Floats]:
    """Return the offsets from the first tile to those it touches, and M's and T's block for each."""
    mass, per_tile = subdomain.mass, len(slots) // shape.prod()
    tiles, nodes = np.divmod(slots[subdomain.row_of], per_tile)
    rows = np.repeat(np.arange(subdomain.size), np.diff(mass.indptr))
    entries = np.flatnonzero(tiles[rows] == 0)
    touched, offset = np.unique(tiles[mass.indices[entries]], return_inverse=True)
    index = offset, nodes[rows[entries]], nodes[mass.indices[entries]]
    of_mass, of_transport = np.zeros((2, len(touched), per_tile, per_tile, padded_q))
    of_mass[index] = mass.data[entries, None]
    of_transport[(*index, slice(subdomain.transport.shape[1]))] = subdomain.transport[entries]
    return np.array(np.divmod(touched, shape[1])), of_mass, of_transport


def _images(rows: Indices) -> Indices:
    """Return, for each node of a quarter of the tiles (j, k), its rows in the tiles (+-j, +-k)."""
    first, second = (np.arange(count // 2 + 1) for count in rows.shape[:2])
    return np.stack([rows[j][:, k] for j in (first, -first) for k in (second, -second)], axis=-1)


def _fourier_matrices(count: int) -> tuple[Floats, Floats]:
    """Return the cosine and sine transforms over `count` folded tiles, and their inverses."""
    waves = np.arange(count // 2 + 1)
    angles = 2 * np.pi / count * (np.outer(waves, waves) % count)
    sums = np.array([np.cos(angles), np.sin(angles)])
    halves = np.where(2 * waves % count, 1, 0.5)  # A wave that is its own mirror image counts half.
    return sums * halves, sums * (2 / count * halves)
