"""The replicas of a scan. A run folder's measurements would cost more than these small lattices."""

import io
import threading
import time
import zipfile
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.cases.lattice import LatticeCase
from apm_fem.errors import InputError
from apm_fem.launch.job import Job
from apm_fem.micro.algorithms import choose_method, factory
from apm_fem.model.parameters import magnetisations
from apm_fem.runs.lattice.ensemble import LatticeStart
from apm_fem.storage.files import write_whole
from apm_fem.storage.layout import require_known_format
from apm_fem.storage.study_folder import FORMAT

_SAMPLES = 2000
_SECONDS_BETWEEN_LOOKS, _SECONDS_BETWEEN_SAVES = 0.2, 60


class Chain:
    """One replica of one point. Its file has its samples of m_max, and its state until it ends."""

    def __init__(self, point: LatticeCase, number: int, points: Path) -> None:
        self.point, self._number, self.t = point, number, 0.0
        self._path = points / f"L={point.L},rho0={point.rho0!r}" / f"replica-{number}.npz"
        self.particles = round(point.rho0 * point.L**2)
        burn_in = point.burn_in_for(point.tmax)
        spacing = max((point.tmax - burn_in) // _SAMPLES, 1)
        self._times = np.arange(point.tmax, burn_in, -spacing)[::-1]

    def samples(self) -> Floats | None:
        """None until all are there."""
        saved = self._saved()
        self.t = float(saved.get("t", 0))
        return saved["m_max"] if len(saved.get("m_max", ())) == len(self._times) else None

    def run(self, must_stop: Callable[[], object]) -> None:
        if must_stop():
            return
        point, saved = self.point, self._saved()
        rates, lattice = point.rates(), point.lattice()
        method = choose_method(point.algorithm, rates, self.particles / lattice.sites)
        method, orders = str(saved.get("method", method)), list(saved.get("m_max", ()))
        state = {name[6:]: x for name, x in saved.items() if name.startswith("state/")}
        replica = factory(method, rates, lattice)(
            state or LatticeStart.of(point).state(self._number), (point.seed, self._number)
        )

        def save() -> None:
            state = replica.state() if len(orders) < len(self._times) else {}
            arrays: dict[str, Any] = {f"state/{name}": x for name, x in state.items()}
            archive = io.BytesIO()
            np.savez(archive, format=FORMAT, t=self.t, method=method, m_max=orders, **arrays)
            self._path.parent.mkdir(exist_ok=True)
            write_whole(self._path, archive.getvalue())

        self.t, stride, last_saved = float(saved.get("t", 0)), 1 / self.particles, time.monotonic()
        while len(orders) < len(self._times) and not must_stop():
            due, before = self._times[len(orders)], time.monotonic()
            self.t = min(due, self.t + stride)
            replica.advance(self.t)
            if self.t == due:
                orders.append(magnetisations(replica.counts.sum(axis=0)).max() / self.particles)
            elif time.monotonic() - before < _SECONDS_BETWEEN_LOOKS:
                stride *= 2  # A history does not depend on where it is stopped.
            if before - last_saved > _SECONDS_BETWEEN_SAVES:
                save()
                last_saved = before
        save()

    def _saved(self) -> dict[str, Any]:
        if not self._path.exists():
            return {}
        try:
            with self._path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                saved, version = dict(stored), int(stored["format"])
        except (OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile) as error:
            raise InputError(
                f"{self._path} is damaged ({error}). Remove it, and that replica is run again."
            ) from None
        require_known_format({"format": version}, self._path)
        return saved


def run_chains(chains: Sequence[Chain], workers: int, job: Job, tmax: float) -> None:
    """Until all have ended, or the job must."""
    failed, total = threading.Event(), sum(chain.particles for chain in chains)
    with ThreadPoolExecutor(workers) as pool:
        pending = {
            pool.submit(chain.run, lambda: failed.is_set() or job.reason_to_stop())
            for chain in chains
        }
        try:
            while pending:
                ended, pending = wait(pending, _SECONDS_BETWEEN_LOOKS, FIRST_EXCEPTION)
                for future in ended:
                    future.result()
                done = sum(chain.particles * chain.t / tmax for chain in chains)
                text = f"{len(chains) - len(pending)} of {len(chains)} runs done"
                job.console.show_progress(done, total, text)
        finally:
            failed.set()
            job.console.close()
