"""What the package raises."""

from typing import Any


class InputError(ValueError):
    """A parameter or a file that cannot be used. The command exits with 2."""


class NumericalError(RuntimeError):
    """A computation that broke down, and whose result must not be used. The command exits with 1."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM stopped a run after a checkpoint. The command exits with 3."""

    @property
    def run(self) -> Any:
        """The run so far, which `resume` continues."""
        return self.args[0]


def require(condition: object, message: str) -> None:
    if not condition:
        raise InputError(message)
