"""Sorts samples by their pattern and their number of stripes."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from apm_fem.analysis.lattice_stripes.alignment import stripe_counts
from apm_fem.analysis.pattern import PATTERNS

HOMOGENEOUS, NO_KIND = "gas or liquid", "no pattern"


class Form(NamedTuple):
    """Samples of one form can be averaged. `size` is the number of points in a `period`."""

    kind: str
    stripes: int = 0
    period: float = 0.0
    size: int = 0

    def __str__(self) -> str:
        return (
            f"{self.stripes} {self.kind}{'s' * (self.stripes > 1)}" if self.stripes else self.kind
        )


def forms_of(replica: dict[str, Any]) -> list[Form]:
    """Between gas and liquid a run may go to and fro: m_max tells if it does so often enough."""
    sizes = np.array([shape.shape[1] for shape in replica["profiles"]])
    counts = np.zeros(len(sizes), int)
    for size in set(sizes) - {0}:
        chosen = np.flatnonzero(sizes == size)
        counts[chosen] = stripe_counts(np.array([replica["profiles"][i][0] for i in chosen], float))
    in_channel = np.isfinite(replica["lanes"])  # where wall layers would count as stripes
    counts[in_channel] = replica["lanes"][in_channel]
    names = (HOMOGENEOUS, HOMOGENEOUS, *PATTERNS[2:], NO_KIND)
    columns = (
        replica["pattern"].astype(int),
        counts,
        replica["period"].round(6) * (sizes > 0),
        sizes,
    )
    return [Form(names[kind], *rest) for kind, *rest in zip(*(x.tolist() for x in columns))]


def change_of_form(forms: list[list[Form]], usual: Form) -> str | None:
    """Noise may hide the usual form in single samples, but not in many, nor for long."""
    found = Counter(one for own in forms for one in own)
    stretches = [
        stretch.mean()
        for own in forms
        for stretch in np.array_split([one == usual for one in own], np.clip(len(own) // 8, 1, 40))
    ]
    if found[usual] >= 0.7 * found.total() and min(stretches) >= 0.25:
        return None
    shares = (f"{form} in {count / found.total():.0%}" for form, count in found.most_common(3))
    return f"the pattern changes ({', '.join(shares)} of the samples)"
