"""A run folder as an xarray Dataset: `xarray.open_dataset(folder)`."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

from apm_fem.arrays import Floats
from apm_fem.model.parameters import magnetisations, polarisation
from apm_fem.storage.layout import Layout
from apm_fem.storage.reader import RunReader


class RunBackend(BackendEntrypoint):
    description = "RunReader folders of apm_fem"

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        if not isinstance(filename_or_obj, str | os.PathLike):
            return False
        layout = Layout(Path(filename_or_obj))
        return layout.description.is_file() and layout.frames.is_dir()

    def open_dataset(self, filename_or_obj: Any, *, drop_variables: Any = None) -> xarray.Dataset:
        run = RunReader(filename_or_obj)
        times, case, q = run.times, run.case, run.q

        def lazy(derive: Callable[[Floats], Floats], *inner: str) -> xarray.Variable:
            shape = (len(times), len(run.nodes.positions), *derive(np.ones((1, q))).shape[1:])
            frames = _Frames(lambda number: derive(run.frame(number)), shape)
            return xarray.Variable(("time", "node", *inner), indexing.LazilyIndexedArray(frames))

        variables = {
            "rho": lazy(lambda densities: densities.sum(axis=1)),
            "rho_state": lazy(lambda densities: densities, "state"),
            "magnetisation": lazy(magnetisations, "state"),
            "polarisation": lazy(polarisation, "axis"),
        }
        if "angles" in case:
            variables["rho_phi"] = lazy(lambda densities: densities * q / (2 * np.pi), "state")
        coordinates = {
            "time": times,
            "x": ("node", run.nodes.positions[:, 0]),
            "y": ("node", run.nodes.positions[:, 1]),
            "weight": ("node", run.nodes.weights),
            "state": np.arange(1, q + 1),
            "angle": ("state", 2 * np.pi * np.arange(q) / q),
            "axis": ["x", "y"],
        }
        # netCDF has no booleans, and the dataset should be ready for to_netcdf.
        attributes = {key: int(x) if isinstance(x, bool) else x for key, x in case.items()}
        attributes |= {
            "periods": run.nodes.torus.periods.ravel(),
            "apm_fem": run.description["versions"]["apm_fem"],
        }
        dataset = xarray.Dataset(variables, coordinates, attributes)
        return dataset.drop_vars(drop_variables or [], errors="ignore")


class _Frames(BackendArray):
    def __init__(self, read: Callable[[int], Floats], shape: tuple[int, ...]) -> None:
        self._read, self.shape, self.dtype = read, shape, np.dtype(float)

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._select)

    def _select(self, key: tuple[Any, ...]) -> Floats:
        frames = np.arange(self.shape[0])[key[0]]
        selected = np.empty(np.broadcast_to(0.0, self.shape)[key].shape)
        for place, frame in np.ndenumerate(frames):
            selected[place] = self._read(int(frame))[key[1:]]
        return selected
