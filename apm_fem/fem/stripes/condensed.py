"""Linear systems on a periodic line, with each element's inner nodes eliminated first.

Those are small dense problems, which LAPACK takes all at once. SuperLU is left an eighth of the
unknowns.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu


class Condensed:
    """Unknowns are by node and state, and then any that all elements share.

    `blocks` has each element's matrix: for its nodes from end to end, and then for those shared.
    A singular system raises `LinAlgError` or `RuntimeError`.
    """

    def __init__(self, blocks: Any, q: int, shared: int = 0) -> None:
        count, size = blocks.shape[:2]
        inner = slice(q, size - shared - q)
        outer = np.r_[:q, inner.stop : size]
        inverse, of_outer = np.linalg.inv(blocks[:, inner, inner]), blocks[:, outer]
        self._q, self._size = q, count * inner.stop
        self._forward = np.concatenate([inverse, of_outer[:, :, inner] @ inverse], axis=1)
        responses = self._forward @ blocks[:, inner, outer]
        self._backward = responses[:, : -len(outer)].copy()
        ends = (q * np.arange(count)[:, None] + np.arange(2 * q)) % (q * count)
        self._places = np.hstack([ends, np.tile(q * count + np.arange(shared), (count, 1))])
        rows, columns = np.broadcast_arrays(self._places[:, :, None], self._places[:, None])
        reduced = of_outer[:, :, outer] - responses[:, -len(outer) :]
        matrix = sparse.csc_matrix((reduced.ravel(), (rows.ravel(), columns.ravel())))
        # The order is banded already, and small conditions are not picked as pivots too early.
        self._factors = splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0.1)

    def solve(self, right: Any) -> Any:
        q, places = self._q, self._places
        by_element = right[: self._size].reshape(len(places), -1)
        passed = (self._forward @ by_element[:, q:, None])[..., 0]
        reduced = np.concatenate([by_element[:, :q].ravel(), right[self._size :]])
        np.subtract.at(reduced, places.ravel(), passed[:, -places.shape[1] :].ravel())
        outer = self._factors.solve(reduced)
        known = outer[places]
        inner = passed[:, : -places.shape[1]] - (self._backward @ known[..., None])[..., 0]
        nodal = np.concatenate([known[:, :q], inner], axis=1)
        return np.concatenate([nodal.ravel(), outer[q * len(places) :]])
