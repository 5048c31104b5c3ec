"""The runs of one stripe at one value of the plane: pilots that find a density, then a long one."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from apm_fem import theory
from apm_fem.arrays import Floats
from apm_fem.cases.lattice import LatticeCase
from apm_fem.model.parameters import ordered_densities
from apm_fem.studies.lattice_diagram.interface import LatticeDiagramSettings
from apm_fem.theory.existence import or_none
from apm_fem.theory.homogeneous import liquid_magnetisation

_PERIODS, _WIDTH = {"band": 128, "lane": 64}, 16
_PILOT_TIMES_PER_SITE = {"band": 8, "lane": 16}  # A lane settles by diffusion alone.
_PILOT_SAMPLES = 50
_BLIND_DENSITY = 3.0
_EDGE_WIDTH = 2.0


class Trial(NamedTuple):
    """A start that is half gas and half liquid."""

    gas: float
    liquid: float
    period: int

    @property
    def rho0(self) -> float:
        return (self.gas + self.liquid) / 2

    def at(self, rho0: float) -> "Trial":
        return Trial(self.gas * rho0 / self.rho0, self.liquid * rho0 / self.rho0, self.period)


class Point:
    """It depends on no other, so a diagram is the same on any ranks and any grid."""

    def __init__(self, diagram: LatticeDiagramSettings, value: float, kind: str) -> None:
        self.value, self.kind = value, kind
        self.name = f"{diagram.plane}={value:.12g},{kind}"
        self.title = f"{kind} at {diagram.plane} = {value:.4g}"
        self._values = diagram.values_for(LatticeCase) | diagram.scanned(value)
        self._values |= dict.fromkeys(["out", "overwrite", "ranks", "gluing", "velocity", "r"])
        self._values |= {"flip_law": None, "max_wall": None, "quiet": True}
        if diagram.field:  # The lattice is turned so that the field favours the liquid's state.
            self._values["field"] = np.roll(diagram.field, -np.argmax(diagram.field))
        self.case = LatticeCase(**self._values)
        self.case.rates()
        self.densest = 0.95 * (diagram.max_occupancy or math.inf)
        # Fronts are as wide as a particle diffuses between flips.
        self._unit = math.sqrt(max(diagram.D / diagram.gamma, 1))
        sides = sorted(filter(None, (diagram.L, diagram.Ly)))
        self.period_is_given = bool(diagram.L or (diagram.Ly or 0) > _WIDTH)
        usual = round(_PERIODS[kind] * self._unit)
        self._period = self._even(sides.pop() if self.period_is_given else usual)
        self._width = self._even(sides.pop() if sides else min(_WIDTH, self._period))

    def first_trial(self) -> Trial:
        """The lattice orders somewhat above the onset of its Poisson average."""
        model = self.case.model(flip_law="poisson", r=None, field=None)
        bias, onset = model.epsilon / (model.q - 1), or_none(theory.rho_star, model)
        rho0 = onset * (1.15 + 0.7 * bias / self._unit) if onset else _BLIND_DENSITY
        rho0, spread = min(round(rho0, 2), 0.6 * self.densest), 0.25 + 0.6 * bias / self._unit
        return Trial(rho0 * (1 - spread), rho0 * (1 + spread), self._period)

    def particles(self, trial: Trial) -> float:
        return trial.rho0 * trial.period * self._width

    def pilot_time(self, trial: Trial) -> float:
        pace = min(self.case.D, self.case.gamma) * self._unit
        return _PILOT_TIMES_PER_SITE[self.kind] * trial.period / pace

    def pilot(self, trial: Trial, number: int, folder: Path) -> LatticeCase:
        end = self.pilot_time(trial)
        short = {"tmax": end, "burn_in": end / 2, "replicas": 1, "target_error": None}
        return self._run(trial, number, folder / f"pilot-{number}").changed(**short)

    def long_run(self, trial: Trial, folder: Path) -> LatticeCase:
        return self._run(trial, 0, folder / "run")

    def _run(self, trial: Trial, number: int, out: Path) -> LatticeCase:
        sides = (trial.period, self._width)[:: 1 if self.kind == "band" else -1]
        entropy = [self.case.seed, round(self.value * 1e9), self.kind == "band", number]
        spacing = self.pilot_time(trial) / _PILOT_SAMPLES
        own = {
            **dict(zip(("L", "Ly"), sides)),
            "rho0": trial.rho0,
            "init": self._half_liquid(trial),
            "seed": int(np.random.SeedSequence(entropy).generate_state(1)[0]),
            "series_every": spacing,
            "every": 4 * _PILOT_SAMPLES * spacing,
            "out": out,
        }
        return LatticeCase(**self._values | own)

    def _half_liquid(self, trial: Trial) -> Callable[[Floats, Floats], Any]:
        q, is_band = self.case.q, self.kind == "band"
        order = max(liquid_magnetisation(self.case.start_model(), trial.liquid) or 0.0, 0.5)
        liquid = ordered_densities(q, trial.liquid, trial.liquid * min(order, 0.95))
        period = trial.period * (0.75**0.5 if q == 6 and not is_band else 1)

        def start(x: Floats, y: Floats) -> Any:
            depth = -np.cos(2 * np.pi * (x if is_band else y) / period) * period / (2 * np.pi)
            inside = (1 + np.tanh(depth / _EDGE_WIDTH / self._unit)) / 2
            return [inside * own + (1 - inside) * trial.gas / q for own in liquid]

        return start

    def _even(self, sites: int) -> int:
        """As the rows of a rectangle of triangles must be."""
        return sites + sites % 2 * (self.case.q == 6)
