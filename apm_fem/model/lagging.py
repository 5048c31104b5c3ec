"""How the paper's scheme lags a law: flow = K (own - other) + S, with K and S from the last step.

K is symmetric and multiplies the new densities. S is antisymmetric, and zero without a field.
"""

from typing import Any

from apm_fem.model.parameters import Model, law_of


def lagged_flow(
    model: Model, own: Any, other: Any, total: Any, bias: Any = None
) -> tuple[Any, Any]:
    """K and S, gamma included. `bias` is H_own - H_other; without one S is the number 0."""
    coupling, source = law_of(model).lagged(own, other, total, bias)
    return model.gamma * coupling, model.gamma * source


def has_source(model: Model, field: Any = None) -> bool:
    """Whether S can differ from zero. `field` replaces the model's."""
    return law_of(model).feels_fields and (field is not None or len(set(model.field or ())) > 1)
