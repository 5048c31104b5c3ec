"""The time averages of a lattice's added columns."""

import numpy as np

from apm_fem.analysis.lattice_history import with_errors
from apm_fem.analysis.mixing import mixing_of
from apm_fem.analysis.statistics import Mean, mean_of
from apm_fem.launch.console import Console


def averaged(
    replicas: list[dict[str, list[float]]], kept: int, effective: float | None, console: Console
) -> dict[str, float | None]:
    """Over a lattice's replicas and their last `kept` samples, of which `effective` are independent.

    A droplet's area is a transient, so only its last sample counts.
    """
    means: dict[str, Mean | None] = dict.fromkeys(replicas[0])
    for name in means:
        series = [
            np.array(one[name][-1 if name == "droplet_area" else -kept :]) for one in replicas
        ]
        if not np.isfinite(series).all():
            continue
        mixing = mixing_of({name: series})
        if mixing.effective_samples and effective:  # The run's slowest mode is in this series too.
            time = max(mixing.time, kept * len(series) / effective)
            mixing = mixing._replace(time=time, effective_samples=kept * len(series) / time)
        means[name] = mean_of(series, mixing)
        if mixing.doubt and name != "droplet_area":
            console.warn(name, f"The bar of {name} may be too small: {mixing.doubt}.")
    return with_errors(means)
