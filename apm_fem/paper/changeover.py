"""Where bands give way to lanes, from the patterns that runs end in.

`ends` has the patterns at each value of a parameter. Lanes lie at the greater values if `rising`.
"""

from collections.abc import Collection, Mapping

import numpy as np
from scipy.special import log_expit

from apm_fem.paper.verdicts import Finding

Ends = Mapping[float, Collection[str]]
REVERSED = Finding.impossible("in the reverse order")
# Half the 97.5% point of chi-squared. With a few runs the 95% point covers too seldom.
_LIKELIHOOD_DROP = 2.51


def changeover(ends: Ends, rising: bool = True) -> Finding | None:
    """Between the last value at which there are only bands, and the first with only lanes.

    The window is open where no such value was seen.
    """
    bands, lanes = (
        [value for value, seen in ends.items() if {"band", "lane"}.intersection(seen) == {kind}]
        for kind in ("band", "lane")
    )
    lower, upper = (bands, lanes) if rising else (lanes, bands)
    if lower and upper and max(lower) > min(upper):
        mixed = min(lower) < max(upper)
        return Finding.unknown("bands and lanes alternate") if mixed else REVERSED
    return (
        Finding.window(max(lower, default=None), min(upper, default=None))
        if lower + upper
        else None
    )


def even_odds(ends: Ends, rising: bool = True) -> Finding:
    """A 95% window for the value at which a run ends in a lane as often as in a band.

    It is the profile likelihood's, for a logistic curve of any steepness, and so exists even if
    no value has both kinds. Runs that end in neither are left out.
    """
    values = np.array(list(ends), float)
    bands, lanes = (
        np.array([list(seen).count(kind) for seen in ends.values()]) for kind in ("band", "lane")
    )
    lower, upper = (bands, lanes) if rising else (lanes, bands)
    span = np.ptp(values)
    centres = np.linspace(values.min(), values.max(), 501)
    logits = np.geomspace(0.1, 3e3, 60)[:, None, None] * (values - centres[:, None]) / span
    expected, reverse = (
        (log_expit(sign * logits) @ upper + log_expit(-sign * logits) @ lower).max(axis=0)
        for sign in (1, -1)
    )
    if reverse.max() > expected.max() + _LIKELIHOOD_DROP:
        return REVERSED
    low, high = centres[expected > expected.max() - _LIKELIHOOD_DROP][[0, -1]].tolist()
    # An end counts only if its kind of stripe was seen beyond it.
    return Finding.window(
        low if low > centres[0] and lower[values < low].any() else None,
        high if high < centres[-1] and upper[values > high].any() else None,
    )
