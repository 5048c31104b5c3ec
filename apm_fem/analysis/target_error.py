"""The error that a lattice run may be asked to reach, and when to see whether it has."""

import math

from apm_fem.analysis.lattice_history import Averages

_FIRST_LOOK, _GROWTH = 200, 1.25


def greatest_error(averages: Averages) -> float:
    """The standard error of m_max and, for a stripe, the relative ones of its two densities."""
    pairs = [(1.0, averages["m_max_error"])]
    if averages["stripes"]:
        pairs += [
            (averages["rho_gas"] or 0.0, averages["rho_gas_error"]),
            (averages["rho_liq"] or 0.0, averages["rho_liq_error"]),
        ]
    return max(
        math.inf if error is None else error / max(abs(scale), 1e-300) for scale, error in pairs
    )


def is_look(samples: int) -> bool:
    """Whether to judge a run at this many samples. Frequent looks would catch a lucky bar."""
    due = _FIRST_LOOK
    while due < samples:
        due = int(due * _GROWTH)
    return due == samples
