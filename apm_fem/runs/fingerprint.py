"""This module decides whether stored work is that of the case which is asked for now.

Settings count by their values, a user's law or rule by its formula, and files and functions by the
numbers that they give. So a project may be moved or renamed, but not edited unnoticed.
"""

import hashlib
import operator
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import numpy as np

from apm_fem.cases.groups import ModelSettings
from apm_fem.cases.settings import Values
from apm_fem.cases.solvers import Case, LatticeCase
from apm_fem.domain.meshes.mesh_file import read_mesh
from apm_fem.domain.nodes import Nodes
from apm_fem.model.stored import flips_to_data
from apm_fem.runs.initial_field import equations_start, external_field
from apm_fem.runs.observables import Observables
from apm_fem.storage.reader import RunReader

_FILES = ("mesh", "init_file", "init_run", "field_file")
_EXTENSIONS: dict[str, Callable[[Any, Any], bool]] = {
    "tmax": operator.le,
    "target_error": operator.ge,
    **dict.fromkeys(["densities", "sizes", "points"], lambda old, new: set(old) <= set(new)),
}
"""Each tells from the earlier and the new value whether the new work contains the earlier."""


class Fingerprint(NamedTuple):
    """A `Fingerprint` holds, as plain data, all the `values` that decide a result.

    A setting that did not exist when earlier work was stored counts as having had its default.
    Those that are `extendable`, such as tmax, may change in the direction that adds work.
    """

    values: Values
    defaults: Values
    extendable: Collection[str] = ()

    @classmethod
    def of(
        cls,
        case: ModelSettings,
        ignored: Collection[str] = (),
        extendable: Collection[str] = (),
        **extra: Any,
    ) -> "Fingerprint":
        """Return the fingerprint of a case, with `extra` values or arrays added or replaced."""
        values = _by_content(case.stored(), flips_to_data(case.build_model(field=None)))
        values = {name: x for name, x in values.items() if name not in ignored}
        values |= {
            name: _digest(x) if isinstance(x, np.ndarray) else x for name, x in extra.items()
        }
        defaults = {name: own.default for name, own in case.declared.items() if name in values}
        return cls(values, defaults, extendable)

    def differences(self, earlier: Values) -> list[str]:
        """Return the names of all the values that differ from the earlier ones."""
        earlier = self.defaults | earlier
        names = sorted({*earlier, *self.values})
        return [name for name in names if earlier.get(name) != self.values.get(name)]

    def conflicts(self, earlier: Values) -> list[str]:
        """Return those differences that keep the earlier work from being continued."""
        extendable = earlier.keys() & self.values.keys() & set(self.extendable)
        return [
            name
            for name in self.differences(earlier)
            if not (name in extendable and _EXTENSIONS[name](earlier[name], self.values[name]))
        ]


def fingerprint_of_run(run: RunReader, case: Case | LatticeCase) -> Values:
    """Return the values of a stored run's fingerprint, to compare with those of `case`.

    A run folder holds its mesh, its field and its start as numbers. If the settings agree, those
    are compared with what the case's files and functions give now.
    """
    now, stored = Fingerprint.of(case), run.case
    # Format 1 kept no formulas, so its laws count by their names.
    by_name = {name: x for name, x in case.stored().items() if x == stored.get(name)}
    values = _by_content(stored, run.description.get("flips", {}))
    values |= {name: now.values[name] for name in by_name if isinstance(values[name], str)}
    # A run keeps its own times of output, unless others are asked for, and may run to any later end.
    free = {"checkpoint_every", *({"every", "series_every"} - case.given.keys())}
    values = {name: x for name, x in values.items() if name not in free}
    values |= {name: now.values[name] for name in free & now.values.keys()}
    values["tmax"] = max(case.tmax, run.summary.get("t", 0) * (1 - 1e-11))
    if not now.differences(values):
        values |= dict.fromkeys(edited_inputs(run, case), "other content")
    return values


def edited_inputs(run: RunReader, case: Case | LatticeCase) -> Iterator[str]:
    """Yield the settings whose files or functions no longer give the numbers that a run stored."""
    if isinstance(case, Case) and case.mesh:
        mesh = read_mesh(case.mesh, case.periods, case.walls)
        nodes = Nodes.on(mesh, case.degree, 2**case.subdivide)
        if not (_same(nodes.points, run.nodes.points) and _same(nodes.cells, run.nodes.cells)):
            yield "mesh"
            return
    if case.field_varies and not _same(external_field(case, run.nodes), run.external_field):
        yield "field_file" if case.field_file else "field"
    frames = [row for row in run.rows() if row["frame"] is not None]
    if (
        frames
        and not isinstance(case.init, str)
        and not _same(_start(case, run.nodes), run.frame(0))
    ):
        yield "init_file" if case.init_file else "init_run" if case.init_run else "init"
    for row in frames[:1] + frames[-1:] if case.observables else ():
        now = Observables(case, run.nodes, None)(row["t"], run.frame(row["frame"]))
        if not all(name in row and _same(x, row[name]) for name, x in now.items()):
            yield "observables"
            return


def _by_content(settings: Values, flips: Values) -> Values:
    """Return the settings without the names of files, laws and rules, which may change freely."""
    files = {name: "a file" for name in _FILES if name in settings}
    return settings | files | {name: data | {"name": ""} for name, data in flips.items()}


def _digest(array: Any) -> str:
    # Single precision drops the rounding that differs between processors.
    return hashlib.sha256(array.astype("<f4").tobytes()).hexdigest()


def _start(case: Case | LatticeCase, nodes: Nodes) -> Any:
    if isinstance(case, Case):
        return equations_start(case, nodes)[0]
    from apm_fem.runs.lattice.ensemble import LatticeStart

    return LatticeStart.of(case).state(0)["counts"]


def _same(one: Any, other: Any) -> bool:
    """Tell whether two arrays are equal but for rounding."""
    first, second = np.asarray(one, float), np.asarray(other, float)
    if first.shape != second.shape:
        return False
    return np.allclose(first, second, 0, 1e-11 * np.abs(np.nan_to_num(first)).max(), equal_nan=True)
