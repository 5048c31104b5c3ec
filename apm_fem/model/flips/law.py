"""What a flip law is: the net flow of particles between two states."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

# Near the cube root of the rounding error, where a difference quotient is best.
_GAP = 2e-6


@dataclass(frozen=True)
class FlipLaw:
    """The flips of the equations. A subclass gives `coupling` or `flow`; `flow` counts if both.

    Their arguments are symbols, to be compiled. They take arithmetic, `**`, comparisons, `if`,
    `min`, `max`, `abs`, and NumPy's exp, expm1, log, log1p, sqrt, sinh, cosh, tanh, minimum,
    maximum and where. `q`, `beta_J` and `r` are plain numbers; r is `usual_r` unless given.
    """

    q: int
    beta_J: float
    r: float
    usual_r: ClassVar[float] = 1.0

    def coupling(self, own: Any, other: Any, total: Any) -> Any:
        """K in flow = K (own - other), from the densities of two states and the total density.

        It must not change when the two states are exchanged.
        """
        return secant(self.flow, own, other, total)

    def flow(self, own: Any, other: Any, total: Any, bias: Any) -> Any:
        """The net flow into `own` from `other` at gamma = 1, where `bias` is H_own - H_other.

        It must change sign when the two states are exchanged, and the bias with them.
        """
        return self.coupling(own, other, total) * (own - other)


def secant(
    flow: Callable[..., Any],
    own: Any,
    other: Any,
    total: Any,
    bias: Any = None,
    source: Any = 0.0,
) -> Any:
    """(flow - source) / (own - other), where `source` is the flow at equal densities.

    Densities closer than `_GAP` times the total are moved that far apart, so that rounding is not
    magnified. They part in the direction of the bias, which keeps the result symmetric.
    """
    contrast, least = own - other, _GAP * total + 1e-18
    close = np.less(contrast * contrast, least * least)
    if bias is not None:
        least = np.where(np.less(bias, 0), -least, least)
    shift = np.where(close, 0.5 * (least - contrast), 0.0)
    gain = flow(own + shift, other - shift, total, 0.0 if bias is None else bias) - source
    return gain / np.where(close, least, contrast)
