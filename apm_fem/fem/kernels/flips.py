"""This module writes a model's flip law as C, and evaluates the flip term with it.

Every law provides the two functions that law.h declares. No parameter's value appears in the
source, so a sweep compiles only once.
"""

import ctypes
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.errors import InputError
from apm_fem.fem.kernels.compiler import Kernels
from apm_fem.model.flips import CubicFlips, PoissonFlips
from apm_fem.model.formula import ARITHMETIC, COMPARISONS, FUNCTIONS
from apm_fem.model.parameters import Model, has_source, law_of
from apm_fem.model.poisson_table import PIECES, VACUUM, PoissonTable, PolynomialPiece, recurrence

_PADDING = 16
_TABLE_MACROS = {"PADDING": _PADDING, "FEELS_FIELDS": 1, "PIECES": PIECES, "VACUUM": VACUUM}
_Callback = ctypes.CFUNCTYPE(None, ctypes.c_int)


class _Struct(ctypes.Structure):
    _fields_ = (("make", _Callback), ("pieces", ctypes.c_void_p * PIECES))


class CompiledTable:
    """A `CompiledTable` lays out the poisson law's table for law_poisson.h.

    The C code calls back into it when it needs a piece that has not been computed yet.
    """

    def __init__(self, table: PoissonTable) -> None:
        self._table, self._arrays = table, list[Floats]()
        self._failed: set[int] = set()
        self._struct = _Struct(_Callback(self._make_piece))
        self._pending: BaseException | None = None

    @property
    def address(self) -> int:
        return ctypes.addressof(self._struct)

    def raise_pending(self) -> None:
        """Raise the exception, such as Ctrl-C, that occurred during a callback, if any did."""
        error, self._pending = self._pending, None
        if error:
            raise error

    def _make_piece(self, index: int) -> None:
        """Compute a piece of the table for the C code.

        If that fails, the flows become NaN, which stops all ranks. An exception would stop only
        one.
        """
        if index in self._failed or self._pending:
            return
        try:
            self._arrays.append(_flattened(self._table.piece(index)))
            self._struct.pieces[index] = self._arrays[-1].ctypes.data
        except InputError as error:
            self._failed.add(index)
            print(error, file=sys.stderr)
        except BaseException as error:  # Nothing can be raised through C.
            self._pending = error


def _flattened(piece: PolynomialPiece) -> Floats:
    _, orders, rows, length = piece.coefficients.shape
    kept = np.arange(rows)[:, None] < np.array(piece.heights)
    coefficients = np.pad(
        piece.coefficients[..., kept], [(0, 0), (0, 0), (0, -sum(piece.heights) % _PADDING)]
    )
    head = [piece.margin, orders, rows, coefficients.shape[-1]]
    steps = recurrence(rows, length)[:, kept].T
    return np.concatenate([head, coefficients.ravel(), kept.sum(axis=1), steps.ravel()])


# Arithmetic on the total density alone stays scalar.
_C = {
    **ARITHMETIC,
    **{name: f"vector_{name}(SPREAD({{}}))" for name in FUNCTIONS},
    **{name: f"one_if(SPREAD({{}}) {sign} SPREAD({{}}))" for name, sign in COMPARISONS.items()},
    "power": "vector_power(SPREAD({}), SPREAD({}))",
    "where": "choose(SPREAD({}) != 0, SPREAD({}), SPREAD({}))",
}


class CompiledLaw(NamedTuple):
    """A `CompiledLaw` holds a law's C source, and the data that its functions take at run time."""

    source: str
    constants: Floats
    table: CompiledTable | None = None


def compiled_law(model: Model) -> CompiledLaw:
    """Return the model's flip law in C.

    Its constants start with gamma, a flag for a uniform external field, and that field's q values.
    """
    law = law_of(model)
    common = [model.gamma, has_source(model), *(model.field or [0.0] * model.q)]
    if isinstance(law, PoissonFlips):
        table = CompiledTable(law.table)
        constants = np.array([*common, model.q * law.beta_J], float)
        return CompiledLaw(_joined(_TABLE_MACROS, "law_poisson.h"), constants, table)
    lines, numbers = law.formula.assignments(_C, first=len(common))
    statements = "".join(f"__auto_type {line}; " for line in lines)
    macros = {
        "FEELS_FIELDS": int(law.feels_fields),
        "GIVES_FLOW": int(law.kind == "flow"),
        "FORMULA": f"({{ {statements}SPREAD(t{len(lines) - 1}); }})",
    }
    return CompiledLaw(_joined(macros, "law_traced.h"), np.array([*common, *numbers], float))


def _joined(macros: Mapping[str, object], file: str) -> str:
    definitions = [f"#define {macro} {value}" for macro, value in macros.items()]
    files = [Path(__file__).with_name(name) for name in ("vector_math.h", "law.h", file)]
    return "\n".join(definitions + [path.read_text() for path in files])


class LawKernels(Kernels):
    """These kernels evaluate the model's flip law. Their struct starts with `constants, table`."""

    def __init__(self, name: str, model: Model, precision: Any, **macros: int) -> None:
        self._law = compiled_law(model)
        super().__init__(name, model, precision, self._law.source, **macros)

    def bind(self, struct: str, **members: Any) -> None:
        table = ctypes.c_void_p(self._law.table.address if self._law.table else None)
        super().bind(struct, constants=self._law.constants, table=table, **members)

    def call(self, name: str, *arguments: Any) -> None:
        super().call(name, *arguments)
        if self._law.table:
            self._law.table.raise_pending()


class NodalFlips:
    """A `NodalFlips` evaluates the flip term at the nodes, and estimates its fastest rate.

    Densities have shape (nodes, q). An external `field` of that shape replaces the model's own.
    """

    def __init__(self, model: Model, field: Floats | None = None) -> None:
        self._model = model
        self._field = None if field is None else np.ascontiguousarray(field, float)
        # Up to q = 4, these directions span every change that flips can make.
        waves = np.outer(np.arange(1, min(model.q, 4)), np.arange(model.q) + 0.5)
        self._kernels = LawKernels("flips.c", model, np.float64, DIRECTIONS=len(waves))
        self._kernels.bind("Flips", directions=np.cos(np.pi * waves / model.q))
        self._is_fastest_at_extremes = type(model.flips) is CubicFlips

    def __call__(self, densities: Floats, out: Floats, *added: tuple[float, Floats]) -> None:
        """Write the flip term into `out`, at the densities plus up to two terms (factor, array)."""
        (a, first), (b, second), *_ = *added, (0, densities), (0, densities)
        terms = densities, float(a), first, float(b), second
        self._kernels.run("flip_term", len(densities), *terms, self._field, out)

    def fastest_rate(self, densities: Floats) -> float:
        """Return the largest spectral radius of the flips' Jacobian over the `candidate_rows`."""
        if not len(densities):
            return 0.0
        # Finite differences of the kernel cost less than the model's exact Jacobian.
        rows, q = self.candidate_rows(densities), self._model.q
        field = None if self._field is None else self._field[rows]
        jacobians = np.empty((len(rows), q, q))
        self._kernels.run("jacobians", len(rows), densities[rows], field, jacobians)
        if not np.isfinite(jacobians).all():
            return np.inf
        return float(np.abs(np.linalg.eigvals(jacobians)).max())

    def candidate_rows(self, densities: Floats) -> list[int]:
        """Return the few rows of `densities` at which the flips may be fastest."""
        if not len(densities):
            return []
        total = densities @ np.ones(self._model.q)
        rows = [total.argmin(), total.argmax(), densities.argmax() // self._model.q]
        if not self._is_fastest_at_extremes:
            estimates, densities = np.empty_like(total), np.ascontiguousarray(densities)
            self._kernels.run("squared_rates", len(total), densities, self._field, estimates)
            rows.append(estimates.argmax())
        return sorted(map(int, rows))
