"""Random numbers: NumPy's SFC64 generator inlined, SplitMix64 for vectors, and a Poisson clock."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types, uint32, uint64
from numba.extending import intrinsic

from apm_fem.micro.jit import inlined

_TICKS_PER_BLOCK = 256
_HALVINGS = 52
_ROOT_OF_HALF = int(np.float64(0.5**0.5).view(np.int64))
_LOG_SERIES = tuple(2 / odd for odd in range(19, 0, -2))


def seeded_state(stream: np.random.SeedSequence) -> Any:
    return np.array(np.random.SFC64(stream).state["state"]["state"], np.uint64)


@inlined
def advanced(state: Any) -> Any:
    """64 random bits, and the next state. States are tuples, which stay in registers."""
    a, b, c, counter = state
    bits = a + b + counter
    rotated = (c << uint64(24)) | (c >> uint64(40))
    return bits, (b ^ (b >> uint64(11)), c + (c << uint64(3)), rotated + bits, counter + uint64(1))


@inlined
def ahead(state: Any, steps: Any) -> Any:
    """SplitMix64's state after so many numbers. None needs the one before, so vectors make them."""
    return state + uint64(steps) * uint64(0x9E3779B97F4A7C15)


@inlined
def mixed(state: Any) -> Any:
    """SplitMix64's 64 random bits at this state."""
    state = (state ^ (state >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> uint64(27))) * uint64(0x94D049BB133111EB)
    return state ^ (state >> uint64(31))


@inlined
def uniform(state: Any) -> Any:
    """A number in [0, 1), and the next state."""
    bits, state = advanced(state)
    return fraction(bits), state


@inlined
def fraction(bits: Any) -> Any:
    return np.int64(bits >> uint64(11)) * 2.0**-53


@inlined
def exponential(bits: Any) -> Any:
    """-log(1 - fraction(bits)). Unlike the library's logarithm, this series works on vectors."""
    pattern = np.float64(1 - fraction(bits)).view(np.int64)
    power = (pattern - _ROOT_OF_HALF) >> 52
    near_one = np.int64(pattern - (power << 52)).view(np.float64)
    z, series = (near_one - 1) / (near_one + 1), 0.0
    for term in range(len(_LOG_SERIES)):
        series = series * (z * z) + _LOG_SERIES[term]
    return -(power * math.log(2) + z * series)


@inlined
def loaded(array: Any) -> Any:
    return array[0], array[1], array[2], array[3]


@inlined
def store(array: Any, state: Any) -> None:
    array[0], array[1], array[2], array[3] = state


@intrinsic
def split(_: Any, bits: Any, count: Any) -> Any:
    """An index below `count`, and the bits that are left over: the halves of their product."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide, narrow = ir.IntType(128), ir.IntType(64)
        product = builder.mul(*(builder.zext(argument, wide) for argument in arguments))
        halves = builder.lshr(product, wide(64)), product
        return context.make_tuple(
            builder, signature.return_type, [builder.trunc(half, narrow) for half in halves]
        )

    return types.UniTuple(types.uint64, 2)(types.uint64, types.uint64), generate


@inlined
def narrow_split(bits: Any, count: Any) -> tuple[Any, Any]:
    """`split` for a count below 2^32, with the upper half of what is left. It works on vectors."""
    half, count = uint64(32), uint64(uint32(count))
    product = (bits >> half) * count + (uint64(uint32(bits)) * count >> half)
    return uint32(product >> half), uint32(product)


class PoissonClock:
    """One path of a Poisson process, which is the same whenever and however often it is read.

    Each unit of time has its own seeded count, which seeded binomial draws divide further.
    """

    def __init__(self, rate: float, key: tuple[int, ...], block: int = 0, earlier: int = 0) -> None:
        """`block` and `earlier`, the events before it, are those of a clock to go on from."""
        self._rate, self._key = rate, key
        self._enter(block, earlier)

    def read(self, t: float) -> int:
        """The number of events up to `t`, which must not lie before an earlier reading."""
        tick, share = divmod(t, 1)
        while tick >= _TICKS_PER_BLOCK * (self.block + 1):
            self._enter(self.block + 1, int(self._totals[-1]))
        before, after = self._totals[int(tick) % _TICKS_PER_BLOCK :][:2].tolist()
        count, inside, interval = before, after - before, 1
        while inside and share:
            early = int(self._generator(int(tick), interval).binomial(inside, 0.5))
            late, share = divmod(2 * share, 1)
            count, inside = (count + early, inside - early) if late else (count, early)
            interval = 2 * interval + int(late)
        return count

    def time_of(self, event: int) -> float:
        """When the reading reaches `event`, which must not lie in an earlier block."""
        while self._totals[-1] < event:
            self._enter(self.block + 1, int(self._totals[-1]))
        place = int(np.searchsorted(self._totals, event)) - 1
        count, after = self._totals[place : place + 2].tolist()
        tick, inside, interval = _TICKS_PER_BLOCK * self.block + place, after - count, 1
        for _ in range(_HALVINGS):
            early = int(self._generator(tick, interval).binomial(inside, 0.5))
            late = count + early < event
            count, inside = (count + early, inside - early) if late else (count, early)
            interval = 2 * interval + late
        return tick + (interval + 1 - 2**_HALVINGS) / 2**_HALVINGS

    def _enter(self, block: int, earlier: int) -> None:
        self.block, self.earlier = block, earlier
        counts = self._generator(block, 0).poisson(self._rate, _TICKS_PER_BLOCK)
        self._totals = np.cumsum(np.r_[earlier, counts])

    def _generator(self, *place: int) -> np.random.Generator:
        seed, *labels = self._key
        return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(*labels, *place)))
