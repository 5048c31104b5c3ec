"""PETSc's linear solver, with the user's options."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from apm_fem.errors import InputError, NumericalError
from apm_fem.fem.backend import PETSc


@contextmanager
def petsc_options(text: str) -> Iterator[None]:
    """Add `text` to PETSc's options, which already hold PETSC_OPTIONS, for a while."""
    options = PETSc.Options()
    before = options.getAll()
    try:
        with _as_input_error():
            options.insertString(text)
        yield
    finally:
        for name in options.getAll():
            options.delValue(name)
        for name, value in before.items():
            options.setValue(name, value or None)


def user_chose_preconditioner() -> bool:
    options = PETSc.Options().getAll()
    chose = any(name.startswith(("pc_", "sub_")) for name in options)
    return chose or options.get("ksp_type") in ("preonly", "none")


def apply_options(solver: Any) -> None:
    with _as_input_error():
        solver.setFromOptions()


def solve(ksp: Any, rhs: Any, solution: Any) -> int:
    """Solve, and return the number of iterations."""
    with _as_input_error():
        ksp.solve(rhs, solution)
    reason = ksp.getConvergedReason()
    if reason < 0:
        names = vars(PETSc.KSP.ConvergedReason)
        name = next((name for name, code in names.items() if code == reason), reason)
        raise NumericalError(
            f"The linear solve diverged ({name} after {ksp.getIterationNumber()} iterations). "
            "Lower --dt, raise --rtol or -ksp_max_it, or solve directly with "
            '--petsc-options "-ksp_type preonly -pc_type lu".'
        )
    if reason == PETSc.KSP.ConvergedReason.CONVERGED_ITS:
        _check_untested(ksp, rhs, solution)
    return int(ksp.getIterationNumber())


def _check_untested(ksp: Any, rhs: Any, solution: Any) -> None:
    """Some options, such as -ksp_type preonly, make PETSc report success without looking."""
    residual = rhs.duplicate()
    ksp.getOperators()[0].mult(solution, residual)
    residual.axpy(-1, rhs)
    if not residual.norm() <= max(ksp.rtol, 1e-11) * rhs.norm():
        raise NumericalError(
            f"The linear solve stopped at a relative residual of {residual.norm() / rhs.norm():.2g}. "
            "Check --petsc-options: -ksp_type preonly needs -pc_type lu."
        )


@contextmanager
def _as_input_error() -> Iterator[None]:
    try:
        yield
    except PETSc.Error as error:
        reason = str(error).strip().splitlines()[-1]
        raise InputError(f"PETSc refused its options ({reason}). Check --petsc-options.") from None
