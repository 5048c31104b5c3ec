"""Reads a run's mesh and fields in shares: each rank only its own rows."""

from pathlib import Path
from typing import Any

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.domain import lagrange
from apm_fem.domain.shares.routing import even_run, run_starts
from apm_fem.domain.shares.share import Share
from apm_fem.errors import require
from apm_fem.launch.communicators import on_all
from apm_fem.storage.files import array_shape, read_columns, read_rows
from apm_fem.storage.reader import RunReader


def read_share(comm: Any, run: RunReader) -> Share:
    layout, degree = run.layout, run.description["degree"]
    damaged = f"The mesh in {layout.meshes} is damaged: its files do not fit each other."

    def read() -> Share:
        paths = [layout.mesh(name) for name in ("points", "cells", "unknown")]
        shapes = [array_shape(path) for path in paths]
        count, cell_count = (sum(shape[:1]) for shape in shapes[:2])
        per_cell = len(lagrange.lattice(degree))
        require(shapes == [(count, 2), (cell_count, per_cell), (count,)], damaged)
        runs = (even_run(comm, shape[0]) for shape in shapes)
        points, cells, unknown = (read_rows(x, own.start, own.stop) for x, own in zip(paths, runs))
        require(all(((x >= 0) & (x < count)).all() for x in (cells, unknown)), damaged)
        return Share(comm, run.region, degree, points, cells, unknown)

    share = on_all(comm, read)
    first, stop = _run_of_unknowns(share)
    in_order = np.array_equal(share.unknown[share.representatives], np.arange(first, stop))
    require(all(comm.allgather(in_order)), damaged)
    return share


def read_external_field(share: Share, run: RunReader) -> Floats | None:
    """At the share's unknowns, if it varies in space."""
    if "field" not in run.description:
        return None
    first, stop = _run_of_unknowns(share)
    return on_all(share.comm, lambda: read_rows(run.layout.mesh("field"), first, stop))


def read_unknowns(share: Share, path: Path) -> Floats:
    """The share's rows of a table that `write_columns` was given for the points."""
    comm, own = share.comm, share.representatives
    first, stop = run_starts(comm, len(share.points))[comm.rank : comm.rank + 2].tolist()
    return on_all(comm, lambda: read_columns(path, first, stop).take(own, axis=0))


def _run_of_unknowns(share: Share) -> list[int]:
    rank = share.comm.rank
    return run_starts(share.comm, len(share.representatives))[rank : rank + 2].tolist()
