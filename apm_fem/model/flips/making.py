"""From a value of `flip_law`, which is a name, a file, a class or a stored law, to the law."""

from typing import Any

from apm_fem.errors import InputError, require
from apm_fem.model import users_code
from apm_fem.model.flips import BUILT_IN_LAWS, FLIP_LAWS, FlipLaw, PoissonFlips
from apm_fem.model.flips.traced import TracedLaw
from apm_fem.model.formulas.tracing import place_of, refusal
from apm_fem.model.rules import TracedRule


def make_law(given: Any, r: float, rule: TracedRule) -> FlipLaw:
    """At the q and beta J of the model's rule."""
    law, parameters = _resolved(given), (rule.q, rule.beta_J, r)
    if isinstance(law, TracedLaw):
        require(
            (law.q, law.beta_J, law.r) == parameters,
            f"The stored flip law {law} holds for q = {law.q}, beta J = {law.beta_J:g} and "
            f"r = {law.r:g} only. For other values give the law itself, as FILE.py:Class.",
        )
        return law
    if law is PoissonFlips:
        return PoissonFlips(*parameters, rule)
    try:
        return law(*parameters)
    except InputError:
        raise
    except Exception as error:
        subject = f"The flip law {law.__name__} cannot be made from (q, beta_J, r)"
        raise refusal(subject, error, law.__init__) from None


def evaluable(law: FlipLaw, given: Any) -> TracedLaw | PoissonFlips:
    """The law in the form that the solvers use. A user's is checked."""
    if isinstance(law, TracedLaw | PoissonFlips):
        return law
    name = str(given) if isinstance(given, str) else type(law).__name__
    traced = TracedLaw.of(law, name)
    if type(law) not in BUILT_IN_LAWS.values():
        traced.check(place_of(getattr(law, traced.kind)))
    return traced


def usual_r(flip_law: Any) -> float:
    """r unless it is given."""
    law = _resolved(flip_law)
    return law.r if isinstance(law, TracedLaw) else law.usual_r


def _resolved(given: Any) -> type[FlipLaw] | TracedLaw:
    """The class, or the stored law, that a value of `flip_law` stands for."""
    law = given
    if users_code.names_a_file(given) and given not in FLIP_LAWS:
        law = users_code.load(given)
    elif isinstance(given, str):
        require(
            given in FLIP_LAWS,
            f"There is no flip law {given!r}. Choose from: {', '.join(FLIP_LAWS)}, "
            "or give your own as FILE.py:Class.",
        )
        law = FLIP_LAWS[given]
    if isinstance(law, TracedLaw) or (isinstance(law, type) and issubclass(law, FlipLaw)):
        return law
    advice = " Give the class itself, not an instance." if isinstance(law, FlipLaw) else ""
    raise InputError(f"The flip law {given!r} is not a subclass of apm_fem.FlipLaw.{advice}")
