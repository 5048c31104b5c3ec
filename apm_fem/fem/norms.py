"""Distances between fields."""

from typing import Any

from apm_fem.arrays import Floats
from apm_fem.fem.backend import compile_form, dolfinx, ufl
from apm_fem.fem.space import PeriodicSpace


def relative_errors(space: PeriodicSpace, field: Floats, reference: Any) -> tuple[float, float]:
    """In L2 and in H1, over all states. `reference` is another field or a UFL expression."""
    states, unknowns = space.blocked(field.shape[1])
    fetch = space.fetcher(unknowns, field.shape[1])
    dx = ufl.dx(degree=2 * space.degree + 2)

    def function(values: Floats) -> Any:
        result = dolfinx.fem.Function(states)
        result.x.array[:] = fetch(values).ravel()
        return result

    def squared(f: Any) -> float:
        form = compile_form(space.comm, ufl.inner(f, f) * dx)
        return float(space.comm.allreduce(dolfinx.fem.assemble_scalar(form)))

    own = function(field)
    error = (
        own - reference
        if isinstance(reference, ufl.core.expr.Expr)
        else function(field - reference)
    )
    (size, size_gradient), (gap, gap_gradient) = (
        (squared(f), squared(ufl.grad(f))) for f in (own, error)
    )
    return (gap / size) ** 0.5, ((gap + gap_gradient) / (size + size_gradient)) ** 0.5
