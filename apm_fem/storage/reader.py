"""Reads a run folder, finished or not. It needs neither DOLFINx nor MPI."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from apm_fem.analysis.grid import Grid, Slab
from apm_fem.analysis.lattice_fields import LatticeViewer
from apm_fem.analysis.pattern import Pattern, find_pattern
from apm_fem.arrays import Floats
from apm_fem.cases.case_file import read_case_file
from apm_fem.cases.kinds import as_path
from apm_fem.domain.nodes import Nodes
from apm_fem.domain.region import Region
from apm_fem.errors import InputError, require
from apm_fem.storage.files import complete_lines, read_array, read_json
from apm_fem.storage.layout import LATTICE, Layout, require_known_format


class RunReader:
    """Of the run that is in the folder at first. If that is replaced, it refuses to read on."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.layout = Layout(as_path(folder))
        path = self.layout.description
        require(path.is_file(), f"{folder} is not a run folder: no run.json.")
        self.description = read_json(path)
        require_known_format(self.description, path)
        missing = {"kind", "periods", "degree", "versions"} - self.description.keys()
        require(not missing, f"{path} is damaged: it lacks {sorted(missing)}.")
        self.kind: str = self.description["kind"]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "nodes"}

    @contextmanager
    def same_run(self) -> Iterator[None]:
        """Checked after the reading, so that a replacement meanwhile is noticed too."""
        try:
            yield
        finally:
            path = self.layout.description
            now = read_json(path) if path.exists() else {}
            require(
                all(now.get(key) == self.description.get(key) for key in ("id", "started")),
                f"The run in {self.layout.root} was replaced, moved or removed after it was opened. "
                "Open it again; a Dataset keeps its values if you `load()` it first.",
            )

    @property
    def case(self) -> dict[str, Any]:
        with self.same_run():
            given, derived = read_case_file(self.layout.case)
        return (derived or {}) | given

    @property
    def summary(self) -> dict[str, Any]:
        with self.same_run():
            if self.layout.summary.exists():
                return read_json(self.layout.summary)
        return {**(self.rows() or [{}])[-1], "stop_reason": "unfinished"}

    @cached_property
    def q(self) -> int:
        return int(self.case.get("angles") or self.case["q"])

    @property
    def times(self) -> Floats:
        return np.array([row["t"] for row in self.rows() if row["frame"] is not None], float)

    @cached_property
    def region(self) -> Region:
        try:
            return Region(
                **self.description.get("region") or {"sides": self.description["periods"]}
            )
        except (TypeError, ValueError) as error:
            raise InputError(f"{self.layout.description} is damaged: {error}") from None

    @cached_property
    def nodes(self) -> Nodes:
        with self.same_run():
            arrays = [read_array(self.layout.mesh(name)) for name in ("points", "cells", "unknown")]
        points, cells, unknown = arrays
        degree, site_area = self.description["degree"], self.description.get("site_area")
        return Nodes(self.region, degree, points, cells, unknown, site_area)

    @property
    def external_field(self) -> Floats | None:
        """At the nodes, if it varies in space."""
        path = self.layout.mesh("field")
        with self.same_run():
            return read_array(path) if "field" in self.description else None

    def densities(self, time: float | None) -> Floats:
        return self.frame(self.frame_number(time))

    def pattern(self, time: float | None) -> Pattern:
        densities = self.densities(time)
        if not self.region.is_filled:
            return Pattern.of_moments(densities, self.nodes.mean)
        if self.kind == LATTICE:
            return LatticeViewer(self.nodes, densities.sum()).pattern(densities)
        grid = Grid.covering(self.nodes)
        return find_pattern(Slab(grid), self.nodes.interpolation(grid.points()) @ densities)

    def frame(self, number: int) -> Floats:
        path = self.layout.frame(number)
        with self.same_run():
            stored = read_array(path)
        require(stored.shape == (self.q + 1, len(self.nodes.points)), f"{path} is damaged.")
        return np.ascontiguousarray(stored[1:, self.nodes.representatives].T)

    def frame_number(self, time: float | None) -> int:
        times = self.times
        require(len(times), f"{self.layout.root} holds no field yet.")
        if time is None:
            return len(times) - 1
        nearest = int(np.abs(times - time).argmin())
        require(
            abs(times[nearest] - time) <= 1e-6 * max(1, abs(time)),
            f"{self.layout.root} has no field at t = {time:g}. The nearest is at {times[nearest]:.10g}; "
            f"there are {len(times)}, from {times[0]:g} to {times[-1]:g}.",
        )
        return nearest

    def rows(self) -> list[dict[str, Any]]:
        with self.same_run():
            lines = [line.split(",") for line in complete_lines(self.layout.series)]
        try:
            require(not lines or {"t", "frame"} <= set(lines[0]), "its header has changed")
            return [
                {name: _parsed(name, cell) for name, cell in zip(lines[0], line, strict=True)}
                for line in lines[1:]
            ]
        except ValueError as error:
            raise InputError(f"{self.layout.series} is damaged: {error}") from None

    def profile_history(self) -> list[dict[str, Any]]:
        with self.same_run():
            lines = complete_lines(self.layout.profiles)
        try:
            return [json.loads(line) for line in lines]
        except ValueError as error:
            raise InputError(f"{self.layout.profiles} is damaged: {error}") from None


def _parsed(name: str, cell: str) -> Any:
    if name == "pattern":
        return cell or None
    if cell in ("True", "False"):
        return cell == "True"
    return (int if name in ("frame", "state") else float)(cell) if cell else None
