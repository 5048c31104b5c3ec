"""A user's flip law, rule or system is stored as JSON data, so that a run resumes without its file."""

from typing import Any

from apm_fem.errors import InputError, require
from apm_fem.model.flips import ARGUMENTS, BUILT_IN_LAWS, CompiledFlipLaw
from apm_fem.model.formula import Formula, is_finite_number
from apm_fem.model.parameters import law_of, rule_of
from apm_fem.model.rules import COUNTS, FLIP_RULES, TracedRule, check_rule
from apm_fem.model.system import system_from_data, system_to_data
from apm_fem.model.system_model import AnyModel, SystemModel

_KEYS = {
    "flip_law": ("name", "q", "beta_J", "r", "kind", "steps"),
    "flip_rule": ("name", "q", "beta_J", "steps"),
}


def flips_to_data(model: AnyModel) -> dict[str, dict[str, Any]]:
    """Return the data of "flip_law" and of "flip_rule", leaving out built-in ones given by name.

    A general system has only the entry "model".
    """
    if isinstance(model, SystemModel):
        return {"model": system_to_data(model.system)}
    data, law, rule = {}, law_of(model), rule_of(model)
    common = {"q": int(model.q), "beta_J": float(model.beta * model.J)}
    built_in = isinstance(model.flip_law, str) and model.flip_law in BUILT_IN_LAWS
    built_in = built_in and type(model.flips) is BUILT_IN_LAWS[model.flip_law]
    if not (built_in or law.is_tabulated):
        details = {"r": float(law.r), "kind": law.kind, "steps": law.formula.to_data()}
        data["flip_law"] = {"name": law.name, **common, **details}
    if model.flip_rule not in tuple(FLIP_RULES):
        data["flip_rule"] = {"name": rule.name, **common, "steps": rule.formula.to_data()}
    return data


def flips_from_data(data: Any) -> dict[str, Any]:
    """Return the keywords for `Model` that restore a stored law and rule.

    The model will refuse any q, beta J or r other than those at which they were stored.
    """
    try:
        if isinstance(data, dict) and set(data) == {"model"}:
            return {"model": system_from_data(data["model"])}
        require(
            isinstance(data, dict) and set(data) <= set(_KEYS),
            f"it is not a table of {' and '.join(_KEYS)}",
        )
        return {key: _restore(key, entry) for key, entry in data.items()}
    except InputError as error:
        cause = str(error).rstrip(".")
        raise InputError(f"The stored flip law, rule or system is damaged: {cause}.") from None


def _restore(key: str, entry: Any) -> CompiledFlipLaw | TracedRule:
    require(
        isinstance(entry, dict) and set(entry) == set(_KEYS[key]),
        f"{key} does not have just the keys {', '.join(_KEYS[key])}",
    )
    name, q, beta_J, r = entry["name"], entry["q"], entry["beta_J"], entry.get("r", 0)
    require(
        isinstance(name, str) and type(q) is int and 2 <= q < 2**31,
        f"the name or the q of {key} is not valid",
    )
    require(is_finite_number(beta_J) and is_finite_number(r), f"beta_J or r of {key} is no number")
    if key == "flip_rule":
        rule = TracedRule(name, q, beta_J, Formula.from_data(COUNTS, entry["steps"]))
        check_rule(rule)
        return rule
    kind = entry["kind"]
    require(kind in tuple(ARGUMENTS), f"the law's kind is not {' or '.join(ARGUMENTS)}")
    law = CompiledFlipLaw(
        q, beta_J, r, name, kind, Formula.from_data(ARGUMENTS[kind], entry["steps"])
    )
    law.check()
    return law
