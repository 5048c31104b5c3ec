"""Random numbers and the clock."""

import numpy as np
import pytest
from micro.master_equation import SIGNIFICANCE, p_value
from scipy import stats

from apm_fem.micro.random import (
    PoissonClock,
    exponential,
    load_state,
    next_bits,
    random_index32,
    seeded_state,
    splitmix_bits,
    splitmix_skip,
)

BITS = [0, 1 << 11, 2**63, 2**64 - 1, *np.random.SFC64(1).random_raw(2000).tolist()]


def test_vectors_generator_is_splitmix64():
    published = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert [
        splitmix_bits(np.uint64(splitmix_skip(np.uint64(1234567), n))) for n in (1, 2, 3)
    ] == published


def test_waiting_times_are_logarithms():
    expected = [-np.log1p(-(bits >> 11) / 2**53) for bits in BITS]
    found = [exponential(np.uint64(bits)) for bits in BITS]
    assert found == pytest.approx(expected, rel=1e-15, abs=0)


@pytest.mark.parametrize("count", [1, 29, 120_000, 2**31 - 1])
def test_narrow_split_is_the_whole_product(count):
    for bits in BITS:
        assert random_index32(np.uint64(bits), count) == divmod(bits * count >> 32, 2**32)


def test_inlined_generator_is_numpys():
    stream = np.random.SeedSequence(9)
    state = load_state.py_func(seeded_state(stream))
    for expected in np.random.SFC64(stream).random_raw(20):
        bits, state = next_bits(tuple(map(np.uint64, state)))
        assert bits == expected


def test_clock_is_a_poisson_process():
    clock, times = PoissonClock(40.0, (1, 2)), np.arange(3001) * 0.3
    counts = np.diff([clock.read(t) for t in times])
    chances = stats.poisson.pmf(range(60), 12)
    assert p_value(counts, range(60), chances) > SIGNIFICANCE
    assert abs(np.corrcoef(counts[1:], counts[:-1])[0, 1]) < 4 / len(counts) ** 0.5


def test_clock_knows_when_each_event_happens():
    def clock():
        return PoissonClock(3.0, (1, 2))

    for event in (1, 2, 700, 900, 2000):
        t = clock().time_of(event)
        assert (clock().read(t - 1e-11), clock().read(t + 1e-11)) == (event - 1, event)
