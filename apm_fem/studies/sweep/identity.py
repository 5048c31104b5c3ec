"""Whether a stored run is the one that a case asks for. Files and code count by their content."""

from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from apm_fem.cases.equations import Case
from apm_fem.cases.lattice import LatticeCase
from apm_fem.domain.meshes.mesh_file import read_mesh
from apm_fem.domain.nodes import Nodes
from apm_fem.domain.shares.numbering import share_of
from apm_fem.domain.shares.pieces import subdivided_piece
from apm_fem.domain.shares.share import Share
from apm_fem.launch.communicators import Alone
from apm_fem.model.stored import flips_to_data
from apm_fem.runs.initial_field import equations_start, external_field
from apm_fem.runs.observables import Observables
from apm_fem.storage.reader import RunReader

_FILES = ("mesh", "init_file", "init_run", "field_file")
_SCHEDULE = ("every", "series_every")
_DO_NOT_MATTER = ("tmax", "checkpoint_every")


class Comparer:
    def __init__(self) -> None:
        self._nodes_in = lru_cache(maxsize=2)(_nodes_in)

    def differences(self, case: Case | LatticeCase, run: RunReader) -> list[str]:
        """The names of the settings that differ. A later tmax is no difference."""
        return sorted(_of_settings(case, run)) or list(self._of_contents(case, run))

    def _of_contents(self, case: Case | LatticeCase, run: RunReader) -> Iterator[str]:
        if isinstance(case, Case) and case.mesh:
            nodes = self._nodes_in(case.mesh, case.periods, case.walls, case.subdivide, case.degree)
            if not (_same(nodes.points, run.nodes.points) and _same(nodes.cells, run.nodes.cells)):
                yield "mesh"
                return
        if case.field_varies and not _same(external_field(case, run.nodes), run.external_field):
            yield "field_file" if case.field_file else "field"
        if not len(run.times):  # It was stopped before its first frame.
            return
        if not isinstance(case.init, str) and not _same(_start(case, run.nodes), run.frame(0)):
            yield "init_file" if case.init_file else "init_run" if case.init_run else "init"
        if case.observables:
            for row in (rows := [row for row in run.rows() if row["frame"] is not None])[:1] + rows[
                -1:
            ]:
                now = Observables(case, run.nodes, None)(row["t"], run.frame(row["frame"]))
                if not all(name in row and _same(x, row[name]) for name, x in now.items()):
                    yield "observables"
                    return


def _of_settings(case: Case | LatticeCase, run: RunReader) -> set[str]:
    stored, wanted = run.case, case.stored()
    for values in (stored, wanted):
        values |= {name: "a file" for name in _FILES if name in values}
    # Format 1 kept no formulas, so its laws count by their names.
    flips, stored_flips = flips_to_data(case.model(field=None)), run.description.get("flips", {})
    for name in flips.keys() & stored_flips.keys():
        stored[name], wanted[name] = (data[name] | {"name": ""} for data in (stored_flips, flips))
    free = {*_DO_NOT_MATTER, *(name for name in _SCHEDULE if name not in case.given)}
    # A setting that did not exist when the run was made had its default.
    stored = {name: own.default for name, own in case.declared.items() if own.stored} | stored
    differing = {name for name in stored.keys() - free if stored[name] != wanted.get(name)}
    return differing | ({"tmax"} if case.tmax < run.summary.get("t", 0) * (1 - 1e-11) else set())


def _nodes_in(path: Path, periods: Any, walls: str, subdivide: int, degree: int) -> Share:
    piece = subdivided_piece(Alone(), read_mesh(path, periods, walls), 2**subdivide)
    return share_of(Alone(), piece, degree)


def _start(case: Case | LatticeCase, nodes: Nodes) -> Any:
    if isinstance(case, Case):
        return equations_start(case, nodes)[0]
    from apm_fem.runs.lattice.ensemble import LatticeStart

    return LatticeStart.of(case).state(0)["counts"]


def _same(one: Any, other: Any) -> bool:
    """But for rounding."""
    first, second = np.asarray(one, float), np.asarray(other, float)
    if first.shape != second.shape:
        return False
    return np.allclose(first, second, 0, 1e-11 * np.abs(np.nan_to_num(first)).max(), equal_nan=True)
