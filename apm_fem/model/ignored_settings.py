"""This module finds settings that never reach a user's law or rule, and values that it sets in vain."""

import dataclasses
import dis
import inspect
from collections.abc import Iterator
from types import CodeType

from apm_fem.errors import InputError
from apm_fem.model.checked_code import overridden_defaults
from apm_fem.model.flips import BUILT_IN_LAWS, FlipLaw
from apm_fem.model.hopping import hopping_of
from apm_fem.model.parameters import Model, law_of, rule_of
from apm_fem.model.rules import TracedRule, resolve_rule

_SETTINGS = ("beta", "J", "gamma", "epsilon", "D", "velocity", "field")


def ignores_temperature(model: Model, on_lattice: bool, in_equations: bool) -> bool:
    """Return whether the flips, and the hops, would be the same at another beta J."""
    try:
        other = dataclasses.replace(model, beta=0.83 * model.beta or 0.1, J=model.J or 1.0)
    except InputError:  # A stored formula holds for its own beta only.
        return False
    parts = [rule_of] * on_lattice + [law_of] * in_equations
    is_same = all(part(model).formula == part(other).formula for part in parts)
    return is_same and hopping_of(model) == hopping_of(other)


def _attributes_read(code: CodeType) -> Iterator[str]:
    for step in dis.get_instructions(code):
        if step.opname == "LOAD_ATTR":
            yield step.argval
        elif isinstance(step.argval, CodeType):
            yield from _attributes_read(step.argval)


def ignored_values(model: Model, chosen: set[str]) -> Iterator[str]:
    """Yield a warning for each value that the user's code sets, and that is then not used.

    A rule's defaults are meant to give way to the settings that the user has `chosen`.
    """
    if not isinstance(model.flip_rule, TracedRule):
        passed = {"q": model.q, "beta_J": model.beta * model.J}
        for name, value in overridden_defaults(resolve_rule(model.flip_rule), passed).items():
            if not chosen & ({"q"} if name == "q" else {"beta", "J"}):
                yield (
                    f"The flip rule {rule_of(model)} has the default {name} = {value}, but it gets "
                    f"{passed[name]:g} from the settings. Give {name.removesuffix('_J')} as a setting."
                )
        withheld = {name: getattr(model, name) for name in ("beta", "J", "gamma", "epsilon")}
        for name, value in overridden_defaults(resolve_rule(model.flip_rule), withheld).items():
            yield (
                f"The flip rule {rule_of(model)} keeps its default {name} = {value}, although the "
                f"setting is {withheld[name]:g}. Of the settings, a rule gets only q and beta_J."
            )
    classes = [
        x for x in type(model.flips).__mro__ if x not in (*FlipLaw.__mro__, *BUILT_IN_LAWS.values())
    ]
    members = {name: x for one in classes[::-1] for name, x in vars(one).items()}
    methods = (getattr(x, "fget", x) for x in members.values())
    read = {name for x in methods if inspect.isfunction(x) for name in _attributes_read(x.__code__)}
    members |= {name: x for name, x in vars(model.flips).items() if name in _SETTINGS}
    for name, value in members.items():
        is_replaced = name in ("q", "beta_J", "r") and value != getattr(model.flips, name)
        if isinstance(value, int | float) and (is_replaced or name in set(_SETTINGS) - read):
            yield (
                f"The flip law {law_of(model)} sets {name} = {value}, which has no effect. Give "
                f"{name.removesuffix('_J')} as a setting."
            )
