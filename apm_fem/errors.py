"""The package raises these exceptions."""

from collections.abc import Callable
from typing import Any


class InputError(ValueError):
    """A parameter or a file cannot be used, and the message says why.

    This is a `ValueError`. On the command line it gives the exit code 2.

    Examples
    --------
    >>> try:
    ...     apm_fem.Model(q=1, beta=0.75, epsilon=0.0)
    ... except apm_fem.InputError as error:
    ...     print(error)
    q = 1, but the number of states must be a whole number, 2 or more.
    """


class NumericalError(RuntimeError):
    """A computation broke down, so its result must not be used.

    This is a `RuntimeError`. On the command line it gives the exit code 1.

    Examples
    --------
    Catching it also catches the failures of `apm_fem.stripe`:

    >>> issubclass(apm_fem.NoStripe, apm_fem.NumericalError)
    True
    """


class NoStripe(NumericalError):
    """There is no stripe to return, because none exists or because the search failed.

    A failed search raises the subclass `StripeNotFound`. Catch that first to tell the two apart.

    Attributes
    ----------
    cause : str
        The reason, without the opening words of the message.

    Examples
    --------
    >>> error = apm_fem.NoStripe("the temperature is above T_c")
    >>> print(error)
    No stripe here: the temperature is above T_c.
    >>> error.cause
    'the temperature is above T_c'
    """

    @property
    def cause(self) -> str:
        """Return the reason, without the opening words of the message."""
        return str(self.args[0])

    def __str__(self) -> str:
        return f"No stripe here: {self.cause}."


class StripeNotFound(NoStripe):
    """The search for a stripe gave up, so it is unknown whether the stripe exists.

    Examples
    --------
    >>> print(apm_fem.StripeNotFound("Newton's method did not converge"))
    The stripe was not found, though it may exist: Newton's method did not converge.
    """

    def __str__(self) -> str:
        return f"The stripe was not found, though it may exist: {self.cause}."


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, SIGTERM or SIGUSR1 stopped a run, which wrote a checkpoint first.

    This is a `KeyboardInterrupt`. On the command line it gives the exit code 3.

    Attributes
    ----------
    summary : dict
        The result so far. Pass its entry "out" to `apm_fem.resume` to continue the run.

    Examples
    --------
    >>> try:
    ...     raise apm_fem.Interrupted({"t": 12.5, "out": "run-1"})  # as a stopped run does
    ... except apm_fem.Interrupted as stop:
    ...     print(stop.summary["out"])
    run-1
    """

    @property
    def summary(self) -> dict[str, Any]:
        """Return the result so far. Its entry "out" is the folder in which to continue."""
        return dict(self.args[0])


class DoesNotExist(ValueError):
    """The requested quantity of the theory does not exist at these parameters.

    This is a `ValueError`, and its message gives the reason.

    Examples
    --------
    >>> try:
    ...     apm_fem.theory.magnetisation(apm_fem.Model(4, 0.75, 0.5), rho0=1.0)
    ... except apm_fem.theory.DoesNotExist as reason:
    ...     print(reason)
    no ordered state exists below rho_* = 1.33333
    """


def require(condition: object, message: str) -> None:
    """Raise `InputError` with the message unless the condition holds."""
    if not condition:
        raise InputError(message)


def or_none(function: Callable[..., Any], *arguments: Any) -> float | None:
    """Return `function(*arguments)` as a float, or None if it raises `DoesNotExist`."""
    try:
        return float(function(*arguments))
    except DoesNotExist:
        return None
