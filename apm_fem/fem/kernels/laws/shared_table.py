"""The table of the poisson law, laid out for poisson.h, which calls back for a missing piece."""

import ctypes
import sys

import numpy as np

from apm_fem.arrays import Floats
from apm_fem.errors import InputError
from apm_fem.model.poisson.table import PIECES, VACUUM, Piece, Table
from apm_fem.model.poisson.triangle import recurrence

_DIGIT_BITS, _PADDING = 16, 16
MACROS = {
    "PADDING": _PADDING,
    "FEELS_FIELDS": 1,
    "PIECES": PIECES,
    "VACUUM": VACUUM,
    "DIGIT_BITS": _DIGIT_BITS,
}
_Callback = ctypes.CFUNCTYPE(None, ctypes.c_int)


class _Struct(ctypes.Structure):
    _fields_ = (("make", _Callback), ("pieces", ctypes.c_void_p * PIECES))


class SharedTable:
    def __init__(self, table: Table) -> None:
        self._table, self._arrays = table, list[Floats]()
        self._failed: set[int] = set()
        self._struct = _Struct(_Callback(self._make))
        self._pending: BaseException | None = None

    @property
    def address_digits(self) -> list[int]:
        """Small enough to be exact among a kernel's constants, in single precision too."""
        address = ctypes.addressof(self._struct)
        return [address >> shift & (1 << _DIGIT_BITS) - 1 for shift in range(0, 64, _DIGIT_BITS)]

    def raise_pending(self) -> None:
        """What went wrong during a call back, such as Ctrl-C."""
        error, self._pending = self._pending, None
        if error:
            raise error

    def _make(self, index: int) -> None:
        """Without a piece the flows are NaN, which stops all ranks; an exception would stop one."""
        if index in self._failed or self._pending:
            return
        try:
            self._arrays.append(_laid_out(self._table.piece(index)))
            self._struct.pieces[index] = self._arrays[-1].ctypes.data
        except InputError as error:
            self._failed.add(index)
            print(error, file=sys.stderr)
        except BaseException as error:  # Nothing can be raised through C.
            self._pending = error


def _laid_out(piece: Piece) -> Floats:
    _, orders, rows, length = piece.coefficients.shape
    kept = np.arange(rows)[:, None] < np.array(piece.heights)
    coefficients = np.pad(
        piece.coefficients[..., kept], [(0, 0), (0, 0), (0, -sum(piece.heights) % _PADDING)]
    )
    head = [piece.margin, orders, rows, coefficients.shape[-1]]
    steps = recurrence(rows, length)[:, kept].T
    return np.concatenate([head, coefficients.ravel(), kept.sum(axis=1), steps.ravel()])
