import numpy as np
import pytest
from scipy.signal import lfilter

from apm_fem.analysis.statistics import binder_cumulant, mean_of


def test_error_bars_allow_for_autocorrelation():
    noise = np.random.default_rng(0).normal(size=(300, 3000))
    series = lfilter([1], [1, -0.9], noise)[:, 200:]
    means = [mean_of([one]) for one in series]
    assert np.mean([mean.correlation_time for mean in means]) == pytest.approx(19, rel=0.1)
    assert np.std([mean.value / mean.error for mean in means]) == pytest.approx(1, abs=0.12)
    assert sum(mean.doubt is not None for mean in means) < 10
    assert mean_of([series[0] + np.linspace(0, 8, 2800)]).doubt
    cumulants = [binder_cumulant([one]) for one in series]
    assert np.std([u.value for u in cumulants]) == pytest.approx(
        np.mean([u.error for u in cumulants]), rel=0.25
    )
