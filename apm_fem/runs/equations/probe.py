"""Measures a distributed finite-element field without gathering it."""

from typing import Any

import numpy as np

from apm_fem.analysis.grid import Grid, Profile, Slab
from apm_fem.analysis.observables import bulk_observables, stripe_observables
from apm_fem.analysis.pattern import Pattern, find_pattern
from apm_fem.arrays import Floats, Indices
from apm_fem.domain.shares.routing import Route, even_run, holders, run_starts
from apm_fem.domain.shares.sampling import sampler
from apm_fem.domain.shares.share import Unknowns
from apm_fem.domain.shares.territory import Territory
from apm_fem.fem.schemes.scheme import Scheme, Warn
from apm_fem.model.traps import model_warnings
from apm_fem.runs.equations.resolution import Edges

# The greatest difference of order p + 1 over the profile's range, at which the extremes of a lane
# are about 1% off.
_ROUGHNESS_LIMIT = 0.08


class Probe:
    def __init__(self, scheme: Scheme, stored: Unknowns, warn: Warn) -> None:
        self._scheme, self._warn = scheme, warn
        space = scheme.space
        self._edges = None if space.region.is_torus else Edges(space)
        if self._edges and (doubt := self._edges.layer_warning(scheme.model)):
            warn("layer", doubt)
        self.grid: Grid | None = None
        if space.region.is_filled:
            self.grid = grid = Grid.covering(stored)
            lines = even_run(space.comm, grid.shape[0])
            self._on_grid = sampler(space, grid.points(lines), _unknowns_on(grid, lines, space))
            self._slab = Slab(grid, lines, space.comm)

    def measure(self, t: float) -> tuple[dict[str, Any], Pattern]:
        """A row of the time series, and the pattern."""
        scheme = self._scheme
        field = scheme.at(t)
        values = self._on_grid(field) if self.grid else field
        pattern = (
            find_pattern(self._slab, values) if self.grid else Pattern.of_moments(field, self._mean)
        )
        speed = self._speed(pattern.profile) if pattern.is_stripe else None
        row = {"t": t} | bulk_observables(field, scheme.space.weights, scheme.space.comm)
        row |= stripe_observables(pattern, speed, smooth=scheme.space.degree > 1)
        self._check(row, field, values)
        return row, pattern

    def _mean(self, field: Floats) -> Floats:
        space = self._scheme.space
        return space.comm.allreduce(space.weights @ field) / space.area

    def _speed(self, profile: Profile) -> float | None:
        """Over the last step, so that it does not depend on how often the field is observed."""
        scheme = self._scheme
        if not scheme.clock.steps:
            return None
        now, before = (
            self._slab.profile(self._on_grid(field), profile.winding)
            for field in (scheme.densities, scheme.previous)
        )
        return now.shift_from(before) / (scheme.t - scheme.clock.previous_t)

    def _check(self, row: dict[str, Any], field: Floats, values: Floats) -> None:
        least = self._scheme.space.comm.allreduce(float(field.min(initial=np.inf)), op=min)
        if least < -1e-6 * row["rho_mean"]:
            self._warn(
                "negative",
                f"A state's density is negative ({least:.3g} at t = {row['t']:g}). Either the mesh "
                "is too coarse (raise --N), or the flip law orders beyond M = 1, as the paper's "
                "does at low temperature and high density (lower --beta or --rho0).",
            )
        model, extremes = self._scheme.model, (row["rho_min"], row["rho_max"])
        with_field = self._scheme.field is not None or len(set(model.field or ())) > 1
        for topic, message in model_warnings(model, *extremes, with_field).items():
            self._warn(topic, message)
        contrast = row["rho_max"] - row["rho_min"]
        is_faint = contrast <= 0.1 * row["rho_mean"]
        if not is_faint and self._roughness(field, values) > _ROUGHNESS_LIMIT * contrast:
            self._warn(
                "resolution",
                f"An interface is under-resolved at t = {row['t']:g}: it spans only a few nodes, "
                "so densities may be off by a percent or more. Raise --degree or --N (in compare, "
                "lower --cell)." + " At a wall, raise --grading." * bool(self._edges),
            )

    def _roughness(self, field: Floats, values: Floats) -> float:
        every_state = np.ones(field.shape[1])
        if self._edges:
            return self._edges.largest_difference(field @ every_state)
        return self._slab.largest_difference(values @ every_state, self._scheme.space.degree + 1)


def _unknowns_on(grid: Grid, lines: range, space: Territory) -> Indices | None:
    """The one at each point of these lines, or -1. On a structured torus that is most of them."""
    if grid.graded:
        return None
    places = grid.region.fractions(space.positions - grid.origin).T * np.array(grid.shape)[:, None]
    nearest = np.round(places)
    own = np.flatnonzero(np.maximum(*np.abs(places - nearest)) < 1e-10)
    line, step = (x[own].astype(int) % count for x, count in zip(nearest, grid.shape))
    route = Route(space.comm, holders(run_starts(space.comm, len(lines)), line))
    unknowns = np.full(len(lines) * grid.shape[1], -1, np.int32)
    points = route.send(line * grid.shape[1] + step) - lines.start * grid.shape[1]
    unknowns[points] = route.send(space.first + own)
    return unknowns
