"""PETSc's linear solver, with the user's options."""

from typing import Any

from apm_fem.errors import NumericalError, require
from apm_fem.fem.backend import PETSc
from apm_fem.fem.options import as_input_error

MOST_ROUNDS = 30  # of iterative refinement
CHANGE_TOLERANCE = 1e-4  # of a step's change, so that faint perturbations evolve rightly too


def user_chose_preconditioner() -> bool:
    options = PETSc.Options().getAll()
    chose = any(name.startswith(("pc_", "sub_")) for name in options)
    return chose or options.get("ksp_type") in ("preonly", "none")


def user_chose_krylov() -> bool:
    return any(name.startswith("ksp_") for name in PETSc.Options().getAll())


def user_chose_matrix() -> bool:
    return "mat_type" in PETSc.Options().getAll()


def matrix_type() -> str:
    """Blocks are fastest, but most preconditioners, multigrid among them, do not take them."""
    kind = PETSc.Options().getString("mat_type", "aij" if user_chose_preconditioner() else "baij")
    require(
        "aij" in kind and "sbaij" not in kind,
        f"-mat_type {kind} cannot hold this matrix, which is sparse and not symmetric. "
        "Choose aij, baij or a variant of them.",
    )
    return str(kind)


def apply_options(solver: Any) -> None:
    with as_input_error():
        solver.setFromOptions()


def solve(ksp: Any, rhs: Any, solution: Any) -> int:
    """Solve, and return the number of iterations."""
    with as_input_error():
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


def stalled(excess: float) -> NumericalError:
    return NumericalError(
        f"The linear solve stalled at {excess:.3g} times its tolerance. "
        "Raise --rtol, or lower --dt."
    )
