"""A run, as users see it."""

import importlib
import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from apm_fem.arrays import Floats
from apm_fem.domain.region import point_text
from apm_fem.errors import require
from apm_fem.storage.reader import RunReader

if TYPE_CHECKING:
    from apm_fem.storage.summary import EquationSummary, LatticeSummary


class Run:
    """A run folder. Where a method takes a `time`, it is one of `times`, by default the last."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self._reader = RunReader(folder)

    def __repr__(self) -> str:
        return f"Run({str(self.folder)!r})"

    def _repr_html_(self) -> str:
        """For notebooks. It is drawn a layer above, which is loaded only now."""
        return str(importlib.import_module("apm_fem.plots.notebook").as_html(self))

    @property
    def folder(self) -> Path:
        return self._reader.layout.shortest_name()

    @property
    def kind(self) -> str:
        """ "hydrodynamic" or "lattice"."""
        return self._reader.kind

    @property
    def case(self) -> dict[str, Any]:
        """Every setting, defaults included."""
        return self._reader.case

    @property
    def versions(self) -> dict[str, str | None]:
        return dict(self._reader.description["versions"])

    @property
    def summary(self) -> "EquationSummary | LatticeSummary":
        """What `--json` prints. For a run that is going on or was killed, its latest row."""
        summary: Any = self._reader.summary
        return summary | {"out": str(self.folder)} if "out" in summary else summary

    @property
    def q(self) -> int:
        """The number of states."""
        return self._reader.q

    @property
    def periods(self) -> Floats:
        """A row for each: two, one or none."""
        return self._reader.region.periods

    @property
    def series(self) -> dict[str, Any]:
        """The time series, one array for each column, with NaN for what does not exist."""
        rows = self._reader.rows()
        return {
            name: np.array([np.nan if row[name] is None else row[name] for row in rows])
            for name in (rows[0] if rows else ())
        }

    @property
    def times(self) -> Floats:
        """The times of the stored fields."""
        return self._reader.times

    @property
    def points(self) -> Floats:
        """The nodes, each once, of shape (nodes, 2)."""
        return self._reader.nodes.positions

    def densities(self, time: float | None = None) -> Floats:
        """rho_1 .. rho_q at `points`, of shape (nodes, q)."""
        return self._reader.densities(time)

    def sample(self, points: ArrayLike, time: float | None = None) -> Floats:
        """rho_1 .. rho_q at any points, in any periodic image, to the order of the elements.

        Points inside an obstacle or beyond a wall give NaN, with one warning for all of them.
        """
        places = np.atleast_2d(np.asarray(points, float))
        require(
            places.shape[1:] == (2,) and np.isfinite(places).all(),
            "The points must be finite, with the shape (count, 2).",
        )
        values = self._reader.nodes.interpolation(places) @ self.densities(time)
        if (outside := np.isnan(values[:, 0])).any():
            warnings.warn(
                f"{outside.sum()} of {len(places)} points lie inside an obstacle or beyond a wall, "
                f"such as {point_text(places[outside.argmax()])}. Their values are NaN.",
                stacklevel=2,
            )
        return values

    def profile(self, time: float | None = None) -> tuple[Floats, Floats]:
        """Positions across the stripe, and rho_1 .. rho_q there, averaged along it."""
        profile = self._reader.pattern(time).profile
        return profile.positions, profile.densities

    def to_xarray(self) -> Any:
        """All fields as an `xarray.Dataset`, each read only when it is used."""
        import xarray

        from apm_fem.storage.dataset import RunBackend

        with self._reader.same_run():
            return xarray.open_dataset(self._reader.layout.root, engine=RunBackend)


def open_run(folder: str | os.PathLike[str]) -> Run:
    """Open a run folder, even one that is still being written."""
    return Run(folder)


def reader_of(run: Run) -> RunReader:
    return run._reader
