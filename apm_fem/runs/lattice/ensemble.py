"""This module starts the Monte Carlo replicas of a run, and spreads them over ranks and threads."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.cases.solvers import LatticeProblem
from apm_fem.domain.initial_states import Droplet
from apm_fem.errors import require
from apm_fem.launch.communicators import SerialCommunicator, from_root
from apm_fem.launch.environment import require_memory, worker_count
from apm_fem.micro.algorithms import choose_method, factory
from apm_fem.micro.replica import Replica, State, place_particles
from apm_fem.runs.initial_field import droplet_for, initial_densities

Result = TypeVar("Result")


def expected_densities(case: LatticeProblem) -> Floats:
    """Return the mean of the initial counts, with the shape (sites, q)."""
    sites = case.L * case.Ly
    per_replica = sites * (100 + 8 * (case.rho0 or 1))
    needed = sites * 900 + case.replicas * per_replica
    require_memory(
        needed, f"{case.replicas} x {sites:.3g} sites", "Lower --L, --rho0 or --replicas."
    )
    densities = initial_densities(case, case.lattice().nodes)
    require(
        1 <= round(densities.sum()) < 2**31,
        f"The lattice would hold {densities.sum():.3g} particles. Change --rho0 or --L.",
    )
    return densities


@dataclass(frozen=True)
class LatticeStart:
    """A `LatticeStart` holds what each replica's initial counts are made from.

    `densities` are their means, or the counts themselves if `are_counts`. A droplet is added after
    the counts have been drawn.
    """

    case: LatticeProblem
    densities: Floats
    droplet: Droplet | None
    are_counts: bool

    @classmethod
    def of(cls, case: LatticeProblem, comm: Any = None) -> "LatticeStart":
        """Compute the start on rank 0. Each rank keeps its own case, whose functions MPI cannot
        send.
        """
        return cls(case, *from_root(comm or SerialCommunicator(), lambda: _start_of(case)))

    def state(self, number: int) -> State:
        """Return the initial state of the replica with this number."""
        case, key = self.case, (self.case.seed, number)
        counts = self.densities.round().astype(int)
        if not self.are_counts:
            particles, capacity = round(self.densities.sum()), case.max_occupancy or math.inf
            counts = place_particles(self.densities, particles, key, capacity)["counts"]
        if self.droplet and case.adds_droplet:
            counts = self.droplet.in_counts(counts, case.start_model(), case.lattice().nodes, key)
        return {"counts": counts}


def _start_of(case: LatticeProblem) -> tuple[Floats, Droplet | None, bool]:
    densities, sites = expected_densities(case), case.lattice().nodes
    droplet = droplet_for(case, sites, densities)
    if droplet and case.adds_droplet:
        droplet.check(case.start_model(), sites.region)
    # An earlier run's counts already fluctuate. Drawing new ones from them would double the variance.
    from_flock = bool(case.adds_droplet and case.init_run and not case.rho0)
    return densities, droplet, from_flock and np.allclose(densities, densities.round())


class Ensemble:
    """An `Ensemble` holds this rank's replicas.

    Replica n uses the random numbers of (seed, n), on whichever rank and thread it runs.
    """

    def __init__(
        self,
        case: LatticeProblem,
        comm: Any,
        particles: int,
        start: Callable[[int], State],
        method: str | None = None,
        field: Floats | None = None,
    ) -> None:
        self.comm, self.particles, self.t = comm, particles, 0.0
        rates, lattice = case.rates(field), case.lattice()
        self.method = method or choose_method(case.algorithm, rates, particles / lattice.sites)
        self.numbers = range(comm.rank, case.replicas, comm.size)
        threads = min(worker_count(case.workers, comm.size), len(self.numbers))
        self._by_thread = []
        for thread in range(threads):
            make = factory(self.method, rates, lattice)
            self._by_thread.append(
                {n: make(start(n), (case.seed, n)) for n in self.numbers[thread::threads]}
            )
        self._pool = ThreadPoolExecutor(threads) if threads > 1 else None

    @classmethod
    def scattered(
        cls, case: LatticeProblem, comm: Any, densities: Callable[[int], Floats]
    ) -> "Ensemble":
        """Return an ensemble at t = 0 whose replica n is drawn from `densities(n)`."""
        particles = round(densities(0).sum())
        return cls(
            case, comm, particles, lambda n: LatticeStart(case, densities(n), None, False).state(n)
        )

    def each(
        self, action: Callable[[int, Replica], Result], threaded: bool = False
    ) -> dict[int, Result]:
        """Apply `action` to each of this rank's replicas, and return the results by replica number."""

        def on_thread(replicas: dict[int, Replica]) -> dict[int, Result]:
            return {number: action(number, replica) for number, replica in replicas.items()}

        parts = (self._pool.map if self._pool and threaded else map)(on_thread, self._by_thread)
        return {number: result for part in parts for number, result in part.items()}

    def advance(self, t: float) -> None:
        # Handing a millisecond's work to threads costs more than it saves.
        is_long = (t - self.t) * self.particles * len(self.numbers) > 5e4
        self.each(lambda _, replica: replica.advance(t), threaded=is_long)
        self.t = t

    def from_all(self, own: dict[int, Result]) -> list[Result]:
        """Gather the results of all ranks, in the order of the replicas."""
        merged = {number: x for part in self.comm.allgather(own) for number, x in part.items()}
        return [merged[number] for number in sorted(merged)]
