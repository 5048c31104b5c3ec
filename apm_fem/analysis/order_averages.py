"""The names of the order parameter's averages, apart from the code that finds them."""

from typing import TypedDict


class OrderAverages(TypedDict):
    """Each error is one standard error."""

    m_max: float
    m_max_error: float | None
    binder: float | None
    binder_error: float | None
    susceptibility: float
    susceptibility_error: float | None
    effective_samples: float | None
    r_hat: float | None
