"""The L2 and H1 distances between finite-element functions."""

from typing import Any

from apm_fem.arrays import Floats
from apm_fem.fem.backend import compile_form, dolfinx, ufl
from apm_fem.fem.space import LocalSpace


def relative_errors(space: LocalSpace, values: Floats, reference: Any) -> tuple[float, float]:
    """Return the relative L2 and H1 distances of `values` from `reference`, over all states.

    `values` has the shape (owned, q). `reference` is another such array, or a UFL expression.
    """
    states, unknowns = space.blocked(values.shape[1])
    fetch = space.ghost_scatter(unknowns, values.shape[1])
    dx = ufl.dx(degree=2 * space.degree + 2)

    def function(rows: Floats) -> Any:
        result = dolfinx.fem.Function(states)
        result.x.array[:] = fetch(rows).ravel()
        return result

    def squared(f: Any) -> float:
        form = compile_form(space.comm, ufl.inner(f, f) * dx)
        return float(space.comm.allreduce(dolfinx.fem.assemble_scalar(form)))

    own = function(values)
    error = (
        own - reference
        if isinstance(reference, ufl.core.expr.Expr)
        else function(values - reference)
    )
    (size, size_gradient), (gap, gap_gradient) = (
        (squared(f), squared(ufl.grad(f))) for f in (own, error)
    )
    return (gap / size) ** 0.5, ((gap + gap_gradient) / (size + size_gradient)) ** 0.5
