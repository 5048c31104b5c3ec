"""The parameters of the hydrodynamic equations and the coefficients that follow from them."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from apm_fem.arrays import Floats, Indices
from apm_fem.errors import InputError, require
from apm_fem.model import users_code
from apm_fem.model.flips import FLIP_LAWS, FlipLaw, PoissonFlips
from apm_fem.model.flips.making import evaluable, make_law, usual_r
from apm_fem.model.flips.traced import TracedLaw
from apm_fem.model.rules import TracedRule, traced_rule

_REALS = ("beta", "epsilon", "D", "J", "r", "gamma", "max_occupancy", "repulsion", "velocity")


@dataclass(frozen=True)
class Model:
    """The q-state active Potts model.

        d rho_s / dt = div(D_s grad rho_s) - v e_s . grad rho_s + gamma sum_t flow(rho_s, rho_t)

    `beta` is the inverse temperature, `epsilon` the self-propulsion, `D` the hopping rate, `J` the
    coupling, `r` the strength of fluctuations (the law's `usual_r` unless given) and `gamma` the
    flip rate. `flip_law` is a name, "FILE.py:Class" or a subclass of `FlipLaw`. `flip_rule`, for
    the lattice, is a name, "FILE.py:function" or a function. `field` holds a uniform H_s for each
    state, in units of J. `max_occupancy` or `repulsion` restricts hopping, and `velocity` sets v
    apart from epsilon. Arrays of densities have the state as their last axis.
    """

    q: int
    beta: float
    epsilon: float
    _: KW_ONLY
    D: float = 1.0
    J: float = 1.0
    r: float = None  # type: ignore[assignment]
    gamma: float = 1.0
    flip_law: Any = "paper"
    flip_rule: Any = "potts"
    field: Sequence[float] | None = None
    max_occupancy: float | None = None
    repulsion: float | None = None
    velocity: float | None = None

    def __post_init__(self) -> None:
        require(
            isinstance(self.q, numbers.Integral) and self.q >= 2,
            f"q = {self.q}, but the number of states must be a whole number, 2 or more.",
        )
        for name in ("flip_law", "flip_rule"):
            given = getattr(self, name)
            if users_code.names_a_file(given) and given not in FLIP_LAWS:
                object.__setattr__(self, name, users_code.pin(given))
        for name in ("q", *_REALS):
            if isinstance(getattr(self, name), np.generic):
                object.__setattr__(self, name, getattr(self, name).item())
        object.__setattr__(self, "epsilon", _snapped(self.epsilon, self.q - 1))
        if self.r is None:
            object.__setattr__(self, "r", usual_r(self.flip_law))
        if self.field is not None:
            object.__setattr__(self, "field", _uniform_field(self.field, self.q))
        self._check_ranges()
        _ = self._law  # A law checks itself, and so does the rule.
        if len(set(self.field or ())) > 1:
            require_law_with_fields(self)

    def _check_ranges(self) -> None:
        optional = [name for name in ("repulsion", "velocity") if getattr(self, name) is not None]
        for name in ("beta", "D", "J", "r", "gamma", *optional):
            value = getattr(self, name)
            require(
                0 <= value < math.inf, f"{name} = {value}, but it must be finite and 0 or more."
            )
        require(
            0 <= self.epsilon <= self.q - 1,
            f"epsilon = {self.epsilon} makes a hopping rate negative. "
            f"Choose it in [0, q - 1] = [0, {self.q - 1}].",
        )
        if self.max_occupancy is not None:
            require(
                0 < self.max_occupancy < math.inf,
                f"max_occupancy = {self.max_occupancy}, but it must be finite and above 0.",
            )
            require(
                self.repulsion is None,
                "max_occupancy (a hard core) and repulsion (a soft one) exclude each other.",
            )

    def __eq__(self, other: Any) -> bool:
        # The same name may stand for another law, once a file or a class has been edited.
        names = [*(field.name for field in fields(self)), "_law", "_rule"]
        return type(other) is type(self) and all(
            getattr(self, name) == getattr(other, name) for name in names
        )

    def __getstate__(self) -> dict[str, Any]:
        # Plain pickle cannot send a class that came from a user's file.
        return {name: value for name, value in vars(self).items() if name != "flips"}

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
        angles, epsilon = np.asarray(angles).item(), _snapped(float(epsilon), 1)
        require(
            0 <= epsilon <= 1,
            f"epsilon = {epsilon}, but for q = inf it is rescaled. Choose it in [0, 1].",
        )
        return cls(
            angles, beta, epsilon * (angles - 1), D=D / angles, gamma=gamma / angles, **others
        )

    @cached_property
    def flips(self) -> FlipLaw:
        return make_law(self.flip_law, self.r, self._rule)

    @cached_property
    def _law(self) -> TracedLaw | PoissonFlips:
        return evaluable(self.flips, self.flip_law)

    @cached_property
    def _rule(self) -> TracedRule:
        return traced_rule(self.flip_rule, self.q, self.beta * self.J)

    @property
    def speed(self) -> float:
        """The self-propulsion speed v."""
        if self.velocity is not None:
            return self.velocity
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
        """K in flow = K (own - other), gamma included, without a field."""
        return self.gamma * self._law.coupling(own, other, total)

    def flip_term(self, densities: Any, field: Any = None) -> Any:
        """The net flow into every state. `field`, with the states last, replaces the model's."""
        return self.gamma * self._law.flow(*self._between_states(densities, field)).sum(axis=-1)

    def flip_jacobian(self, densities: Floats, field: Any = None) -> Floats:
        """d flip_term_s / d rho_t in the last two axes, by complex steps."""
        (own, other, total, bias), step = self._between_states(densities, field), 1e-30j

        def slope(a: Any, rho: Any) -> Floats:
            return self.gamma * self._law.flow(a, other, rho, bias).imag / step.imag

        others = 1 - np.eye(self.q)
        by_own, by_total = others * slope(own + step, total), others * slope(own, total + step)
        # The flow is odd under an exchange of the two states.
        jacobian = by_total.sum(axis=-1, keepdims=True) - np.swapaxes(by_own, -1, -2)
        return jacobian + by_own.sum(axis=-1, keepdims=True) * np.eye(self.q)

    def _between_states(self, densities: Any, field: Any) -> tuple[Any, Any, Any, Any]:
        """own, other, total and bias, with the two states as the last two axes."""
        densities, bias = np.asarray(densities), 0.0
        if field is not None:
            require_law_with_fields(self)
        if field is not None or self.field is not None:
            field = np.asarray(self.field if field is None else field)
            bias = field[..., :, None] - field[..., None, :]
        total = densities.sum(axis=-1)[..., None, None]
        return densities[..., :, None], densities[..., None, :], total, bias


def law_of(model: Model) -> TracedLaw | PoissonFlips:
    """The model's law at gamma = 1, in the form that the solvers evaluate."""
    return model._law


def rule_of(model: Model) -> TracedRule:
    return model._rule


def law_settings(model: Model) -> set[str]:
    """Which of "r" and "flip_rule" the equations depend on. A stored law is taken to use r."""
    law = model._law
    if isinstance(law, PoissonFlips):
        return {"flip_rule"}
    try:
        unmoved = replace(model, r=model.r + 0.37)._law == replace(law, r=model.r + 0.37)
    except InputError:
        unmoved = False
    return set() if unmoved else {"r"}


def require_law_with_fields(model: Model) -> None:
    require(
        model._law.feels_fields,
        f"The flip law {model._law} ignores fields. Use the flip law sinh or poisson, "
        "or one of your own whose flow depends on the bias.",
    )


def _snapped(epsilon: float, greatest: int) -> float:
    """What only rounding has put outside the range is its end."""
    end = min(max(epsilon, 0.0), float(greatest))
    return end if 0 < abs(epsilon - end) <= 1e-12 * greatest else epsilon


def _uniform_field(given: Any, q: int) -> tuple[float, ...]:
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        values = np.array([])
    require(
        values.shape == (q,) and np.isfinite(values).all(),
        f"field = {given!r}, but it must be {q} finite numbers, one for each state.",
    )
    return tuple(values.tolist())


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
