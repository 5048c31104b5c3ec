"""Lanes between the walls of a channel, where the densest place may be a wall layer."""

from typing import Any

import numpy as np

from apm_fem.analysis.grid import Profile
from apm_fem.analysis.lattice_stripes.alignment import liquid_places
from apm_fem.analysis.lattice_stripes.averages import mean_profile
from apm_fem.analysis.lattice_stripes.forms import Form
from apm_fem.analysis.mixing import Mixing
from apm_fem.analysis.statistics import Mean, mean_of
from apm_fem.arrays import Floats, Indices
from apm_fem.model.parameters import state_directions


def lanes_in(across: Profile) -> tuple[float, int, float, float]:
    """The liquid's offset from the channel's middle, the number of lanes, rho_gas and rho_liq.

    Liquid is what flows along the channel, either way. Each density is that of the middle third
    of its phase's widest stretch, so that neither noise nor a wall layer chooses the place.
    """
    directions = state_directions(across.densities.shape[1])
    flow = np.abs(across.densities @ directions @ [-across.normal[1], across.normal[0]])
    liquid = liquid_places(np.r_[flow, flow[::-1]][None])[
        0, : len(flow)
    ]  # mirrored, it is periodic
    stretches = np.split(np.arange(len(flow)), np.flatnonzero(np.diff(liquid)) + 1)
    lanes, gaps = ([one for one in stretches if liquid[one[0]] == kind] for kind in (True, False))

    def density(of: list[Indices]) -> float:
        widest = max(of or stretches, key=len)
        return float(across.total[widest[len(widest) // 3 : len(widest) - len(widest) // 3]].mean())

    offset = (across.positions - across.positions.mean()) @ liquid / max(liquid.sum(), 1)
    return float(offset), max(len(lanes), 1), density(gaps), density(lanes)


class LaneAverages:
    """The samples of one form. Their mean profile is in the walls' frame, and they have no speed."""

    def __init__(self, replicas: list[dict[str, Any]], forms: list[list[Form]], form: Form):
        chosen = [np.flatnonzero([one == form for one in own]) for own in forms]
        self._width = form.period
        self._columns = {
            name: [
                np.array([replica[name][i] for i in own], float)
                for replica, own in zip(replicas, chosen)
                if len(own)
            ]
            for name in ("rho_gas", "rho_liq", "centre", "profiles")
        }

    def observables(self) -> dict[str, list[Floats]]:
        """Replicas may well choose opposite walls."""
        offsets = [np.abs(centres) for centres in self._columns["centre"]]
        return self._densities | {"the lane's place": offsets}

    def means(self, mixing: Mixing) -> dict[str, Mean | None]:
        return {name: mean_of(series, mixing) for name, series in self._densities.items()}

    def profile(self, mixing: Mixing) -> Floats:
        return mean_profile(self._columns["profiles"], self._width, mixing, start=0.5)

    @property
    def _densities(self) -> dict[str, list[Floats]]:
        return {name: self._columns[name] for name in ("rho_gas", "rho_liq")}
