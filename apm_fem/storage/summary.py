"""What a run's summary holds. m_1 .. m_q and the added observables come on top."""

from typing import NotRequired, TypedDict

from apm_fem.analysis.lattice_history import Averages


class Ending(TypedDict):
    t: float
    rho_mean: float
    stop_reason: str
    seconds_stepping: float
    ranks: int
    warnings: list[str]
    out: str
    error: NotRequired[str]


class EquationSummary(Ending):
    rho_min: float
    rho_max: float
    mass: float
    polarisation_x: float
    polarisation_y: float
    pattern: str | None
    state: int | None
    rho_gas: float | None
    rho_liq: float | None
    speed: float | None
    steps: int
    dt: float
    mass_drift: float
    mass_correction: float
    unknowns: int


class LatticeSummary(Ending, Averages):
    particles: int
    burn_in: float
    equilibrated: bool
    replicas: int
    method: str
