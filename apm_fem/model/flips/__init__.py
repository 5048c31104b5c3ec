"""Flip laws: how particles change state. The solvers and the theory take them from `FLIP_LAWS`."""

from apm_fem.model.flips.cubic import CubicFlips
from apm_fem.model.flips.exponential import ExponentialFlips
from apm_fem.model.flips.law import FlipLaw

FLIP_LAWS: dict[str, type[FlipLaw]] = {"paper": CubicFlips, "exponential": ExponentialFlips}
