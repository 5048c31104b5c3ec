"""Reads a run folder, finished or not. It needs neither DOLFINx nor MPI."""

import json
import os
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from apm_fem.analysis.grid import Grid, Slab
from apm_fem.analysis.lattice_fields import LatticeViewer
from apm_fem.analysis.pattern import Pattern, find_pattern
from apm_fem.arrays import Floats
from apm_fem.domain.nodes import Nodes
from apm_fem.domain.text_files import naming
from apm_fem.domain.torus import Torus
from apm_fem.errors import InputError, require
from apm_fem.runs.case_file import read_toml
from apm_fem.runs.files import complete_lines, read_array, read_json
from apm_fem.runs.layout import LATTICE, Layout, require_known_format


class Run:
    """A run folder. Where a method takes a `time`, it is one of `times`, by default the last."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        self._layout = Layout(self.folder)
        require(self._layout.description.is_file(), f"{folder} is not a run folder: no run.json.")
        self._description = read_json(self._layout.description)
        require_known_format(self._description, self._layout.description)
        missing = {"kind", "periods", "degree", "versions"} - self._description.keys()
        require(not missing, f"{self._layout.description} is damaged: it lacks {sorted(missing)}.")

    def __repr__(self) -> str:
        return f"Run({str(self.folder)!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        return Run, (self.folder,)

    @property
    def kind(self) -> str:
        """ "hydrodynamic" or "lattice"."""
        return str(self._description["kind"])

    @property
    def case(self) -> dict[str, Any]:
        """Every setting, defaults included."""
        with naming(self._layout.case):
            return read_toml(self._layout.case)

    @property
    def versions(self) -> dict[str, str | None]:
        return dict(self._description["versions"])

    @property
    def summary(self) -> dict[str, Any]:
        """What `--json` prints. For a run that is going on or was killed, its latest row."""
        if self._layout.summary.exists():
            return read_json(self._layout.summary)
        return {**(self._rows() or [{}])[-1], "stop_reason": "unfinished"}

    @cached_property
    def q(self) -> int:
        """The number of states."""
        case = self.case
        return int(case.get("angles") or case["q"])

    @property
    def periods(self) -> Floats:
        return np.array(self._description["periods"])

    @property
    def series(self) -> dict[str, Any]:
        """The time series, one array for each column, with NaN for what does not exist."""
        rows = self._rows()
        return {
            name: np.array([np.nan if row[name] is None else row[name] for row in rows])
            for name in (rows[0] if rows else ())
        }

    @property
    def times(self) -> Floats:
        """The times of the stored fields."""
        return np.array([row["t"] for row in self._rows() if row["frame"] is not None], float)

    @property
    def points(self) -> Floats:
        """The nodes, each once, of shape (nodes, 2)."""
        return self._nodes.positions

    def densities(self, time: float | None = None) -> Floats:
        """rho_1 .. rho_q at `points`, of shape (nodes, q)."""
        return self._frame(self._frame_number(time))

    def sample(self, points: ArrayLike, time: float | None = None) -> Floats:
        """rho_1 .. rho_q at any points, in any periodic image, to the order of the elements."""
        places = np.atleast_2d(np.asarray(points, float))
        require(
            places.shape[1:] == (2,) and np.isfinite(places).all(),
            "The points must be finite, with the shape (count, 2).",
        )
        return self._nodes.interpolation(places) @ self.densities(time)

    def profile(self, time: float | None = None) -> tuple[Floats, Floats]:
        """Positions across the stripe, and rho_1 .. rho_q there, averaged along it."""
        profile = self._pattern(time).profile
        return profile.positions, profile.densities

    def to_xarray(self) -> Any:
        """All fields as an `xarray.Dataset`, each read only when it is used."""
        import xarray

        from apm_fem.runs.dataset import RunBackend

        return xarray.open_dataset(self.folder, engine=RunBackend)

    @cached_property
    def _nodes(self) -> Nodes:
        arrays = (read_array(self._layout.mesh(name)) for name in ("points", "cells", "unknown"))
        return Nodes(Torus(self.periods), self._description["degree"], *arrays)

    def _pattern(self, time: float | None) -> Pattern:
        if self.kind == LATTICE:
            counts = self.densities(time)
            return LatticeViewer(self._nodes, counts.sum()).pattern(counts)
        grid = Grid.covering(self._nodes)
        return find_pattern(Slab(grid), self.sample(grid.points(), time))

    def _frame(self, number: int) -> Floats:
        path = self._layout.frame(number)
        stored = read_array(path)
        require(stored.shape == (self.q + 1, len(self._nodes.points)), f"{path} is damaged.")
        return np.ascontiguousarray(stored[1:, self._nodes.representatives].T)

    def _frame_number(self, time: float | None) -> int:
        times = self.times
        require(len(times), f"{self.folder} holds no field yet.")
        if time is None:
            return len(times) - 1
        nearest = int(np.abs(times - time).argmin())
        require(
            abs(times[nearest] - time) <= 1e-6 * max(1, abs(time)),
            f"{self.folder} has no field at t = {time:g}. The nearest is at {times[nearest]:.10g}; "
            f"there are {len(times)}, from {times[0]:g} to {times[-1]:g}.",
        )
        return nearest

    def _rows(self) -> list[dict[str, Any]]:
        lines = [line.split(",") for line in complete_lines(self._layout.series)]
        try:
            require(not lines or {"t", "frame"} <= set(lines[0]), "its header has changed")
            return [
                {name: _parsed(name, cell) for name, cell in zip(lines[0], line, strict=True)}
                for line in lines[1:]
            ]
        except ValueError as error:
            raise InputError(f"{self._layout.series} is damaged: {error}") from None

    def _profile_history(self) -> list[dict[str, Any]]:
        try:
            return [json.loads(line) for line in complete_lines(self._layout.profiles)]
        except ValueError as error:
            raise InputError(f"{self._layout.profiles} is damaged: {error}") from None


def open_run(folder: str | os.PathLike[str]) -> Run:
    """Open a run folder, even one that is still being written."""
    return Run(folder)


def _parsed(name: str, cell: str) -> Any:
    if name == "pattern":
        return cell
    return (int if name in ("frame", "state") else float)(cell) if cell else None
