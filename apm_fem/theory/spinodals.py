"""The spinodals are the densities at which long waves turn unstable.

The liquid has one for waves along its motion and one for waves across it. They cross at epsilon_*.
"""

import dataclasses
import math
from functools import lru_cache
from typing import Any

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.errors import DoesNotExist, require
from apm_fem.model.flips import CubicFlips, cubic_coefficient
from apm_fem.model.hopping import density_limit, hopping_of
from apm_fem.model.parameters import Model, has_field, ordered_densities
from apm_fem.theory.dispersion import lambda_terms, long_wave_growth
from apm_fem.theory.homogeneous import uniform_rates
from apm_fem.theory.onsets import (
    DENSITIES,
    OrderingRate,
    critical_temperature,
    ordering_rate_of,
    require_potts,
    rho_star,
)
from apm_fem.theory.roots import Range, positive_ranges, ranges_text

DIRECTIONS = ("parallel", "perp")
# Relative distances from the end of a branch, which the spinodals approach at small epsilon.
_APPROACH = np.geomspace(1e-11, 1, 56)


def liquid_spinodal(model: Model, direction: str) -> float:
    """Return the density above which the liquid is stable to long waves in one direction.

    Parameters
    ----------
    model : Model
        The parameters of the equations.
    direction : {"parallel", "perp"}
        The direction of the wavevector: along the liquid's motion, or across it.

    Returns
    -------
    float
        The greatest density at which `lambda_parallel` or `lambda_perp` changes sign.

    Raises
    ------
    DoesNotExist
        If there is no single liquid branch, or it is stable everywhere, or it is unstable at all
        high densities.

    Examples
    --------
    >>> model = apm_fem.Model(q=4, beta=0.75, epsilon=2.5)
    >>> round(apm_fem.theory.liquid_spinodal(model, "perp"), 3)
    1.684
    """
    require_potts(model, "the liquid's spinodal")
    ranges, limit = unstable_liquid_ranges(model, direction), ordering_rate_of(model).limit_text
    if not ranges or ranges[-1][1] == math.inf:
        totals, M = _liquid_scan(model)
        known = totals[_growth(model, totals, M)[:, DIRECTIONS.index(direction)] != 0]
        if not len(known):
            raise DoesNotExist(f"lambda_{direction} is 0 to within rounding at every density")
        if known[-1] < totals[-1]:
            raise DoesNotExist(
                f"lambda_{direction} is {'positive' if ranges else 'negative'} at the density "
                f"{known[-1]:.4g}, and 0 to within rounding at all higher ones"
            )
    if not ranges:
        raise DoesNotExist(f"lambda_{direction} is negative wherever the liquid exists{limit}")
    if ranges[-1][1] == math.inf:
        where = unstable_liquid_text(model, direction)
        raise DoesNotExist(
            f"lambda_{direction} is positive at all high densities of the liquid: {where}{limit}"
        )
    return ranges[-1][1]


@lru_cache(maxsize=16)
def unstable_liquid_ranges(model: Model, direction: str) -> list[Range]:
    """Return the ranges of the density in which long waves in this direction grow on the liquid.

    0 and infinity stand for the ends of the liquid's branch.
    """
    require(direction in DIRECTIONS, f"direction = {direction!r}, but it must be parallel or perp.")
    axis, (totals, M) = DIRECTIONS.index(direction), _liquid_scan(model)

    def growth(at: Floats) -> Floats:
        return _growth(model, at, _liquid_between(model, totals, M, at), keeps_noise=True)[:, axis]

    return positive_ranges(growth, totals, _growth(model, totals, M)[:, axis])


def unstable_liquid_text(model: Model, direction: str) -> str:
    """Return `unstable_liquid_ranges` in words, with the actual ends of the branch."""
    onset, end = ordering_rate_of(model).ordered_ranges[0]
    end, ranges = min(end, density_limit(model)), unstable_liquid_ranges(model, direction)
    return ranges_text([(max(low, onset), min(high, end)) for low, high in ranges])


def motility_spinodals(model: Model) -> tuple[float, float]:
    """Return the two densities between which restricted hopping makes the gas separate.

    The second is infinite if the gas does not turn stable again before its flips order it.
    """
    if not hopping_of(model):
        raise DoesNotExist("free hops do not make the gas separate")
    if has_field(model):
        raise DoesNotExist("the gas's spinodals are known only without a field")
    if not model.gamma:
        raise DoesNotExist("without flips the gas is not stable even against uniform perturbations")
    ordering = ordering_rate_of(model).unstable_gas_ranges
    top = min(ordering[0][0] if ordering else math.inf, density_limit(model))
    if not top:
        raise DoesNotExist("the flips make the gas unstable even at the least density")
    totals = _densities_between(ordering_rate_of(model), 0.0, top)
    # Flips faster than this average the propulsion away, and would overflow.
    totals = totals[ordering_rate_of(model)(0.0, totals) > -1e50]

    def growth(totals: Floats) -> Floats:
        return _growth(model, totals, 0 * totals).max(axis=1)

    ranges = positive_ranges(growth, totals)
    if not ranges:
        raise DoesNotExist("the propulsion is too weak to make the gas separate")
    if len(ranges) > 1:
        ranges[-1] = (ranges[-1][0], min(ranges[-1][1], top))
        raise DoesNotExist(f"the gas separates at densities {ranges_text(ranges)}")
    return ranges[0]


def epsilon_star(model: Model) -> float:
    """Return epsilon_*, at which the liquid's two spinodals cross and bands give way to lanes.

    Parameters
    ----------
    model : Model
        The parameters of the equations. The result does not depend on its epsilon.

    Returns
    -------
    float
        The epsilon at the crossing, from 0 to q - 1.

    Raises
    ------
    DoesNotExist
        If the spinodals do not exist or do not cross, or if T is so near T_c that rounding hides
        the crossing.

    Examples
    --------
    >>> model = apm_fem.Model(q=4, beta=0.75, epsilon=2.5)
    >>> round(apm_fem.theory.epsilon_star(model), 4)
    1.9085
    """
    require_potts(model, "epsilon_*")
    (totals, M), rate, top = _liquid_scan(model), ordering_rate_of(model), model.q - 1
    if rate.highest < 3e-5:  # rounding grows like 1 / (T_c - T)^2
        raise DoesNotExist("T is too near T_c to tell epsilon_* from its limit, q - 1")
    if (end := rate.ordered_ranges[0][1]) < density_limit(model):
        raise DoesNotExist(f"the liquid ends at the density {end:.6g}, and has spinodals there too")
    fastest = dataclasses.replace(model, epsilon=top)

    def condition(totals: Floats, M: Floats) -> tuple[Floats, Floats]:
        """Return a candidate epsilon, and a residual that is 0 where both lambdas vanish at it.

        With e = epsilon / (q - 1), the lambdas along and across are (v / v_max)^2 P - d -+ e a.
        Here v_max is the speed at e = 1, and d and a are the mean and the anisotropy of diffusion.
        """
        densities = ordered_densities(model.q, totals, totals * M)
        P, diffusion = lambda_terms(fastest, densities, model.flip_jacobian(densities))
        P_sum, P_gap = P[:, 0, 0] + P[:, 1, 1], P[:, 0, 0] - P[:, 1, 1]
        d, a = ((diffusion[:, 0, 0] + sign * diffusion[:, 1, 1]) / 2 for sign in (1, -1))
        speed_follows_epsilon = model.velocity is None
        with np.errstate(all="ignore"):
            # Where the density carries no order both P vanish, and with them the condition.
            epsilon = np.where(P_sum > d, top * d * P_gap / (a * P_sum), np.nan)
        return epsilon, d * P_gap**2 - 2 * a**2 * P_sum if speed_follows_epsilon else P_sum - 2 * d

    def condition_at(at: Floats) -> tuple[Floats, Floats]:
        return condition(at, _liquid_between(model, totals, M, at))

    ranges = positive_ranges(lambda at: condition_at(at)[1], totals, condition(totals, M)[1])
    for density in sorted({edge for pair in ranges for edge in pair} - {0, math.inf}, reverse=True):
        epsilon = float(condition_at(np.array([density]))[0][0])
        if 0 <= epsilon <= top:
            # These zeros of lambda are the spinodals only if the denser liquid is stable.
            denser = totals > density * (1 + 1e-12)
            crossing = dataclasses.replace(model, epsilon=epsilon)
            if _growth(crossing, totals[denser], M[denser]).max(initial=0) <= 0:
                return epsilon
    raise DoesNotExist("the two liquid spinodals do not cross for epsilon in [0, q - 1]")


def epsilon_star_expansions(model: Model) -> tuple[float, float]:
    """Return the paper's two approximations to epsilon_* near the critical temperature.

    Parameters
    ----------
    model : Model
        The parameters of the equations.

    Returns
    -------
    quadratic : float
        The expansion to second order in the paper's M_1.
    linear : float
        The expansion to first order in T_c - T.

    Raises
    ------
    DoesNotExist
        Unless there is a liquid and the model is the paper's: q = 4 or 6, its flip law, D = gamma,
        free hops and no separate velocity.

    Examples
    --------
    >>> model = apm_fem.Model(q=4, beta=0.75, epsilon=2.5)
    >>> [round(value, 3) for value in apm_fem.theory.epsilon_star_expansions(model)]
    [1.859, 1.681]
    """
    require_potts(model, "epsilon_*")
    if model.q not in (4, 6) or model.gamma != model.D or type(model.flips) is not CubicFlips:
        raise DoesNotExist("the paper expands only for q = 4 and 6, its own flip law and D = gamma")
    if hopping_of(model) or model.velocity is not None:
        raise DoesNotExist("the paper expands only for free hops, whose v follows epsilon")
    _liquid_scan(model)
    q, critical = model.q, 1 / critical_temperature(Model(model.q, 0.5, 0))

    def relative_shift(beta_J: Any) -> Any:
        alpha = cubic_coefficient(q, beta_J)
        M0 = (q - 2) * beta_J / (2 * alpha)
        M1_squared = M0**2 + (2 * beta_J - 1) / alpha
        if q == 4:
            return (16 + 23 * M0) / (40 * M0 * (M0**2 + M0 - 2)) * M1_squared
        return (4 + 9 * M0) / (12 * M0 * (M0**2 - 1)) * M1_squared

    beta_J, slope = model.beta * model.J, critical * relative_shift(critical + 1e-30j).imag / 1e-30
    return (q - 1) * (1 + relative_shift(beta_J)), (q - 1) * (1 + slope * (1 - critical / beta_J))


def _growth(model: Model, totals: Floats, M: Floats, keeps_noise: bool = False) -> Floats:
    return long_wave_growth(model, ordered_densities(model.q, totals, totals * M), keeps_noise)


def _liquid_between(model: Model, totals: Floats, M: Floats, at: Floats) -> Floats:
    """Return the liquid's M at the densities `at`, starting from the scan `totals` and `M`."""
    after = np.searchsorted(totals, at).clip(1, len(totals) - 1)
    return ordering_rate_of(model).liquid_near(at, np.maximum(M[after - 1], M[after]))


def _liquid_scan(model: Model) -> tuple[Floats, Floats]:
    """Return rising densities along the liquid's branch, and the magnetisation at each."""
    onset, rate = rho_star(model), ordering_rate_of(model)
    if rate.is_scale_free and not hopping_of(model):
        raise DoesNotExist(
            "the flips do not depend on the density, as at r = 0, so neither does stability"
        )
    if onset >= density_limit(model):
        raise DoesNotExist(f"the liquid begins at rho_* = {onset:.6g}, above max_occupancy")
    totals, M = _branch(rate, density_limit(model))
    densest = ordered_densities(model.q, totals[-1:], totals[-1:] * M[-1:])
    if not (uniform_rates(model.flip_jacobian(densest)).max(axis=1) < 0).any():
        raise DoesNotExist("the dense liquid is not stable even against uniform perturbations")
    return totals, M


@lru_cache(maxsize=64)
def _branch(rate: OrderingRate, ceiling: float) -> tuple[Floats, Floats]:
    (low, high), *others = rate.ordered_ranges
    if others:
        raise DoesNotExist(f"the liquid has several branches, {ranges_text(rate.ordered_ranges)}")
    totals = _densities_between(rate, low, min(high, ceiling))
    # Very near a fold, rounding hides the relaxation of the magnetisation, and lambda is noise.
    totals = totals[rate.peak(totals) > 1e-11]
    states = rate.ordered_states(totals)
    liquids = states.falling & (states.positions > 0)
    counts = np.bincount(states.rows[liquids], minlength=len(totals))
    if (counts > 1).any():
        raise DoesNotExist(f"there are several liquids at the density {totals[counts > 1][0]:.4g}")
    if (counts < 1).any():
        raise DoesNotExist(f"order grows without bound at the density {totals[counts < 1][0]:.4g}")
    return totals, states.positions[liquids]


def _densities_between(rate: OrderingRate, low: float, high: float) -> Floats:
    """Return densities that cluster toward `low`, which may be 0, and `high`, which may be inf."""
    # The usual densities, twice as fine from 0.01 to 1000.
    middle = np.r_[DENSITIES, np.sqrt(DENSITIES[28:48] * DENSITIES[29:49])]
    totals = np.r_[low * (1 + _APPROACH), middle, high / (1 + _APPROACH)]
    return np.unique(totals[(totals > low) & (totals < high) & (totals <= rate.densities[-1])])
