"""Flip laws: how particles change state. A name in `FLIP_LAWS` is a value of `flip_law`."""

from apm_fem.model.flips.cubic import CubicFlips
from apm_fem.model.flips.exponential import ExponentialFlips
from apm_fem.model.flips.law import FlipLaw
from apm_fem.model.flips.poisson import PoissonFlips
from apm_fem.model.flips.sinh import SinhFlips

FLIP_LAWS: dict[str, type[FlipLaw]] = {
    "paper": CubicFlips,
    "exponential": ExponentialFlips,
    "sinh": SinhFlips,
    "poisson": PoissonFlips,
}
BUILT_IN_LAWS = dict(FLIP_LAWS)
