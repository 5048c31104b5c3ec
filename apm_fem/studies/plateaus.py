"""Whether a stripe's gas and liquid are bulk phases, and so give binodals."""

import numpy as np

from apm_fem.arrays import Floats

_EDGE, _TILT = 0.1, 0.01  # shares of the difference between liquid and gas


def plateau_offsets(
    densities: Floats, extremes: tuple[float, float], errors: tuple[float, float]
) -> tuple[float, float] | None:
    """How far the middle half of each plateau lies from the extreme. None without plateaus.

    A plateau is as wide as both fronts together. If those are like a tanh, they leave its middle
    within 0.3% of the difference between liquid and gas.
    """
    gas, liquid = extremes
    if liquid <= gas:
        return None
    levels, offsets = (densities - gas) / (liquid - gas), []
    fronts = np.count_nonzero((levels > _EDGE) & (levels < 1 - _EDGE))
    for depths, error in zip((levels, 1 - levels), errors):
        from_far_side = np.roll(depths, -int(depths.argmax()))
        places = np.flatnonzero(from_far_side <= _EDGE)
        if len(places) < max(int(fronts), 4):
            return None
        quarter = (places[-1] - places[0]) // 4
        middle = from_far_side[places[0] + quarter : places[-1] + 1 - quarter]
        offsets.append(float(abs(middle.mean())) * (liquid - gas))
        if offsets[-1] > _TILT * (liquid - gas) + 2 * error:
            return None
    return offsets[0], offsets[1]
