import numpy as np
from matplotlib.image import imread
from support import cli

from apm_fem.studies.transition.study import locate


def test_crossing_of_binder_cumulants():
    def rows(densities):
        return [
            {
                "L": L,
                "rho0": rho,
                "binder": np.tanh(L * (rho - 4.13)) / 2,
                "binder_error": 0.01,
                "equilibrated": True,
            }
            for L in (2, 3, 6)
            for rho in densities
        ]

    found = locate(rows([3.9, 4, 4.1, 4.2, 4.3]))
    assert abs(found["rho_transition"] - 4.13) < 0.01 < found["rho_transition_error"] < 0.05
    assert locate(rows([4.2, 4.3]))["rho_transition"] is None


def test_transition_scan(capfd):
    code, result, _ = cli(
        capfd, "transition", densities=[3, 6], sizes=[6, 10], tmax=600, out="scan"
    )
    order = {(row["L"], row["rho0"]): row["m_max"] for row in result["points"]}
    assert code == 0
    assert order[10, 3] < order[6, 3] < 0.3 < 0.7 < order[10, 6]
    assert imread("scan/transition.png").std() > 0.05
