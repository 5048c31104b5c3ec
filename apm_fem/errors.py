"""What the package raises."""

from typing import Any


class InputError(ValueError):
    """A parameter or a file that cannot be used. The command exits with 2."""


class NumericalError(RuntimeError):
    """A computation that broke down, and whose result must not be used. The command exits with 1."""


class NoStripe(NumericalError):
    """The stripe asked for does not exist, or else (`StripeNotFound`) it was not found."""

    @property
    def cause(self) -> str:
        return str(self.args[0])

    def __str__(self) -> str:
        return f"No stripe here: {self.cause}."


class StripeNotFound(NoStripe):
    """The search for a stripe gave up. Whether there is one is unknown."""

    def __str__(self) -> str:
        return f"The stripe was not found, though it may exist: {self.cause}."


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, SIGTERM or SIGUSR1 stopped a run after a checkpoint. The command exits with 3."""

    @property
    def summary(self) -> dict[str, Any]:
        """The result so far. Its `out` is the folder to continue in."""
        return dict(self.args[0])


def require(condition: object, message: str) -> None:
    if not condition:
        raise InputError(message)
