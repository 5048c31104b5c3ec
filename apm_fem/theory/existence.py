"""How the theory says that a quantity has no value."""

from collections.abc import Callable
from typing import Any


class DoesNotExist(ValueError):
    """The quantity asked for does not exist at these parameters."""


def or_none(function: Callable[..., Any], *arguments: Any) -> float | None:
    try:
        return float(function(*arguments))
    except DoesNotExist:
        return None
