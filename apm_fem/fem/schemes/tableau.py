"""ARK4(3)6L[2]SA of Kennedy and Carpenter, Appl. Numer. Math. 44, 139 (2003).

Fourth order with a third-order estimate. The implicit half is L-stable, with one diagonal entry.
"""

import numpy as np

from apm_fem.arrays import Floats

ORDER, STAGES, DIAGONAL = 4, 6, 1 / 4
STABLE_EXPLICIT_STEP = 4.0  # times 1 / rate; the explicit half's real limit is 4.2


def _below_diagonal(*rows: list[float]) -> Floats:
    return np.array([row + [0] * (STAGES - len(row)) for row in ([], *rows)], float)


_SOLUTION = [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211]
WEIGHTS = np.array([*_SOLUTION, DIAGONAL])
ERROR_WEIGHTS = WEIGHTS - [
    4586570599 / 29645900160,
    0,
    178811875 / 945068544,
    814220225 / 1159782912,
    -3700637 / 11593932,
    61727 / 225920,
]
IMPLICIT = _below_diagonal(
    [1 / 4],
    [8611 / 62500, -1743 / 31250],
    [5012029 / 34652500, -654441 / 2922500, 174375 / 388108],
    [15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912],
    _SOLUTION,
)
EXPLICIT = _below_diagonal(
    [1 / 2],
    [13861 / 62500, 6889 / 62500],
    [
        -116923316275 / 2393684061468,
        -2731218467317 / 15368042101831,
        9408046702089 / 11113171139209,
    ],
    [
        -451086348788 / 2902428689909,
        -2682348792572 / 7519795681897,
        12662868775082 / 11960479115383,
        3355817975965 / 11060851509271,
    ],
    [
        647845179188 / 3216320057751,
        73281519250 / 8382639484533,
        552539513391 / 3454668386233,
        3354512671639 / 8306763924573,
        4040 / 17871,
    ],
)
TIMES = EXPLICIT.sum(axis=1)

# With linear transport the first slope k_0 needs no solve: every later stage solves for
# k_i + FOLDS[i] k_0 instead, and all weights of k_0 drop out.
FOLDS = np.r_[0, np.linalg.solve(IMPLICIT[1:, 1:] + DIAGONAL * np.eye(STAGES - 1), IMPLICIT[1:, 0])]


def weights_of_rows(folded: bool) -> Floats:
    """Of each stage, the change and its error, at dt = 1.

    The rows are the implicit and the explicit slope of each stage in turn, and then the field.
    """
    stages = np.stack([IMPLICIT, EXPLICIT], axis=-1).reshape(STAGES, -1)
    slopes = np.vstack([stages, np.repeat([WEIGHTS, ERROR_WEIGHTS], 2, axis=1)])
    slopes[:, 0] *= not folded
    return np.column_stack([slopes, np.r_[1 + folded * FOLDS, 0, 0]])
