"""The parameters of the hydrodynamic equations and the coefficients that follow from them."""

import math
import numbers
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from apm_fem.arrays import Floats, Indices
from apm_fem.errors import require
from apm_fem.model.flips import FLIP_LAWS, FlipLaw


@dataclass(frozen=True)
class Model:
    """The q-state active Potts model.

        d rho_s / dt = div(D_s grad rho_s) - v e_s . grad rho_s + sum_t K_st (rho_s - rho_t)

    `beta` is the inverse temperature, `epsilon` the self-propulsion, `D` the hopping rate, `J` the
    coupling, `r` the strength of fluctuations and `gamma` the flip rate, which K includes.
    `flip_law` is "paper", for which r is 1 unless given, or "exponential", for which it is 0.
    Arrays of densities have the state as their last axis.
    """

    q: int
    beta: float
    epsilon: float
    _: KW_ONLY
    D: float = 1.0
    J: float = 1.0
    r: float = None  # type: ignore[assignment]
    gamma: float = 1.0
    flip_law: str = "paper"

    def __post_init__(self) -> None:
        require(
            isinstance(self.q, numbers.Integral) and self.q >= 2,
            f"q = {self.q}, but the number of states must be a whole number, 2 or more.",
        )
        require(
            self.flip_law in FLIP_LAWS,
            f"There is no flip law {self.flip_law!r}. Choose from: {', '.join(FLIP_LAWS)}.",
        )
        if self.r is None:
            object.__setattr__(self, "r", FLIP_LAWS[self.flip_law].usual_r)
        for name in ("beta", "D", "J", "r", "gamma"):
            value = getattr(self, name)
            require(
                0 <= value < math.inf, f"{name} = {value}, but it must be finite and 0 or more."
            )
        require(
            0 <= self.epsilon <= self.q - 1,
            f"epsilon = {self.epsilon:g} makes a hopping rate negative. "
            f"Choose it in [0, q - 1] = [0, {self.q - 1}].",
        )
        _ = self.flips  # A law checks its own range.

    @classmethod
    def continuum(
        cls,
        angles: int,
        beta: float,
        epsilon: float,
        *,
        D: float = 1.0,
        gamma: float = 1.0,
        **others: Any,
    ) -> "Model":
        """The q -> infinity equation on `angles` directions.

        `epsilon`, `D` and `gamma` are the paper's barred parameters, and the density per angle is
        rho(phi_s) = angles rho_s / (2 pi).
        """
        require(angles >= 3, f"angles = {angles}, but q = inf needs 3 angles or more.")
        require(
            0 <= epsilon <= 1,
            f"epsilon = {epsilon:g}, but for q = inf it is rescaled. Choose it in [0, 1].",
        )
        return cls(
            angles, beta, epsilon * (angles - 1), D=D / angles, gamma=gamma / angles, **others
        )

    @cached_property
    def flips(self) -> FlipLaw:
        return FLIP_LAWS[self.flip_law](self.q, self.beta * self.J, self.r)

    @property
    def speed(self) -> float:
        """The self-propulsion speed v."""
        return self.q * self.D * self.epsilon / (self.q - 1)

    @property
    def directions(self) -> Floats:
        return state_directions(self.q)

    @property
    def velocities(self) -> Floats:
        return self.speed * self.directions

    @property
    def diffusion_tensors(self) -> Floats:
        """D_s, of shape (q, 2, 2). At q = 2 this is the active Ising model's isotropic D."""
        if self.q == 2:
            return self.D * np.array([np.eye(2)] * 2)
        along = np.einsum("si,sj->sij", self.directions, self.directions)
        bias = self.epsilon / (self.q - 1)
        return self.q * self.D / 4 * ((1 + bias) * along + (1 - bias) * (np.eye(2) - along))

    @cached_property
    def pairs(self) -> Indices:
        """Every pair of states s < t, one in each row."""
        return np.transpose(np.triu_indices(self.q, 1))

    def coupling(self, own: Any, other: Any, total: Any) -> Any:
        return self.gamma * self.flips.coupling(own, other, total)

    def flip_term(self, densities: Any) -> Any:
        """sum_t K_st (rho_s - rho_t) for every state s."""
        own, other = densities[..., :, None], densities[..., None, :]
        total = densities.sum(axis=-1)[..., None, None]
        return (self.coupling(own, other, total) * (own - other)).sum(axis=-1)

    def flip_jacobian(self, densities: Floats) -> Floats:
        """d flip_term_s / d rho_t in the last two axes, by complex steps."""
        own, other = densities[..., :, None], densities[..., None, :]
        total, step = densities.sum(axis=-1)[..., None, None], 1e-30j

        def slope(a: Any, b: Any, rho: Any) -> Floats:
            return (self.coupling(a, b, rho) * (a - b)).imag / step.imag

        by_own, by_total = slope(own + step, other, total), slope(own, other, total + step)
        # The flow is odd under an exchange of the two states.
        jacobian = by_total.sum(axis=-1, keepdims=True) - np.swapaxes(by_own, -1, -2)
        return jacobian + by_own.sum(axis=-1, keepdims=True) * np.eye(self.q)


def state_directions(q: int) -> Floats:
    """The unit vectors e_s, of shape (q, 2)."""
    angles = 2 * np.pi * np.arange(q) / q
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    return np.where(np.abs(directions) < 1e-15, 0.0, directions)


def magnetisations(densities: Floats) -> Floats:
    """m_s = (q rho_s - rho) / (q - 1)."""
    q = densities.shape[-1]
    return (q * densities - densities.sum(axis=-1, keepdims=True)) / (q - 1)


def polarisation(densities: Floats) -> Floats:
    """P = sum_s e_s rho_s / rho."""
    return densities @ state_directions(densities.shape[-1]) / densities.sum(axis=-1, keepdims=True)


def ordered_densities(q: int, total: Any, magnetisation: Any, state: int = 1) -> Floats:
    """State densities with m_state = `magnetisation` and the other states equally filled."""
    total, magnetisation = np.asarray(total)[..., None], np.asarray(magnetisation)[..., None]
    return (total - magnetisation) / q + magnetisation * np.eye(q)[state - 1]
