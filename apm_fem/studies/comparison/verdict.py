"""The one rule by which a comparison is judged."""

from collections.abc import Sequence
from typing import NamedTuple

from apm_fem.studies.comparison.interface import Verdict

SIGMAS = 2.0


class Judgement(NamedTuple):
    verdict: Verdict
    reason: str


class Gap(NamedTuple):
    """A relative difference, which lies between `low` and `high` with 95% confidence."""

    name: str
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.name} is {100 * self.low:.3g}% to {100 * self.high:.3g}%"


def judge(
    gaps: Sequence[Gap], tolerance: float, doubts: Sequence[str] = (), blind: Sequence[str] = ()
) -> Judgement:
    """`doubts` say why the bars cannot be trusted, and `blind` why small gaps would prove nothing."""
    limit = f"the tolerance of {100 * tolerance:g}%"
    if doubts:
        return Judgement("inconclusive", " ".join(doubts))
    surest, widest = max(gaps, key=lambda gap: gap.low), max(gaps, key=lambda gap: gap.high)
    if surest.low > tolerance:
        return Judgement("disagree", f"{surest}, above {limit}.")
    if not all(gap.high < tolerance for gap in gaps):
        advice = blind or ["More of the lattice (replicas, rows or time) narrows that."]
        return Judgement(
            "inconclusive", " ".join([f"{widest}, on both sides of {limit}.", *advice])
        )
    if blind:
        return Judgement("inconclusive", " ".join(blind))
    return Judgement("agree", f"{widest}, below {limit}.")
