"""This module joins flags or keywords with a case file, and makes a command's settings of them."""

import difflib
import json
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from apm_fem.cases.case_file import read_case_file
from apm_fem.cases.groups import ModelSettings
from apm_fem.cases.settings import PATH, Setting, Settings, Values, as_path
from apm_fem.cases.solvers import SOLVERS, Case, LatticeCase
from apm_fem.cases.users_code import CODE, FUNCTIONS, NamedCode, from_folder
from apm_fem.cases.users_model import MODEL, evaluated_model
from apm_fem.domain.user_files import naming
from apm_fem.errors import InputError, require
from apm_fem.launch.agreement import require_same_on_all
from apm_fem.launch.communicators import SerialCommunicator, current_communicator, on_all

CaseFile = str | os.PathLike[str] | None
Group = TypeVar("Group", bound=Settings)


class Request(NamedTuple):
    """A `Request` has the values from a case file, and those given as flags or keywords, which win."""

    from_file: Values
    explicit: Values

    def case(self, settings: type[Group]) -> Group:
        """Return these values as `settings`, with a warning for each one that has no effect."""
        values = dict(self.from_file)
        for rivals in (one for listed in settings.of_groups("alternatives") for one in listed):
            unchosen = [way for way in rivals if not self.explicit.keys() & set(way.split())]
            for name in " ".join(unchosen).split() if len(unchosen) < len(rivals) else ():
                values.pop(name, None)
        values |= self.explicit
        if "model" in values and "model" in settings.declared:
            values = self._with_model(values, settings.declared["set"])
        case = settings(**{name: x for name, x in values.items() if name in settings.declared})
        if settings.forwards:
            case.forwarded = Request(*(_without(part, settings.declared) for part in self))
            return case
        known, unused = accepted(settings), case.unused()
        for name in _without(values, settings.declared):
            owners = " and ".join(word for word, own in SOLVERS.items() if name in own.declared)
            unused[name] = f"it belongs to {owners}"
        asked = [k for k in unused if known[k].converted(k, values[k]) != known[k].default]
        with_values = [f"{k} {known[k].converted(k, values[k])}" for k in asked]
        for refused in settings.of_groups("unsupported"):
            for name in refused.keys() & {*asked, *with_values}:
                raise InputError(f"This command cannot serve {flag(name)}: {refused[name]}.")
        # One file serves all commands, so of its settings only the model's are worth a warning.
        warned = [name for name in asked if name in self.explicit or known[name].section == "model"]
        case.warnings = tuple(f"{flag(name)} has no effect: {unused[name]}." for name in warned)
        passed = ", ".join(name for name in asked if name not in warned)
        case.notes = (f"Passed over in the case file: {passed}.",) if passed else ()
        return case

    def _with_model(self, values: Values, setting: Setting) -> Values:
        """Evaluate the user's model. One that is given as a flag wins over the case file."""
        earlier, later = (setting.converted("set", part.get("set", {})) for part in self)
        values["set"] = (earlier | later) or None
        stated = evaluated_model(values["model"], earlier | later, changes=bool(later))
        winners = _without(self.explicit if "model" in self.explicit else values, ["model", "set"])
        return {name: x for name, x in (values | stated | winners).items() if x is not None}


def read_case(
    settings: type[Group], case_file: CaseFile, keywords: Mapping[str, Any], **operands: Any
) -> Group:
    """Return a command's checked settings.

    If the command takes `ranks`, all ranks must have been given the same settings and `operands`.
    """
    known = accepted(settings)

    def read() -> Group:
        from_file = {} if case_file is None else _read_file(as_path(case_file), known)
        explicit = {name: x for name, x in canonical(keywords, known).items() if x is not None}
        return Request(from_file, explicit).case(settings)

    comm = current_communicator() if "ranks" in settings.declared else SerialCommunicator()
    case = on_all(comm, read)
    forwarded = case.forwarded.from_file | case.forwarded.explicit if case.forwarded else {}
    # Ranks may well differ in how much they print, and in what their clocks have left.
    asked = _without(case.given | forwarded | operands, ["quiet", "max_wall", "workers"])
    require_same_on_all(comm, {"command": settings, **asked})
    return case


def accepted(settings: type[Settings]) -> dict[str, Setting]:
    """Return the settings that a command accepts.

    One that takes a model accepts all those of `run` and `mc`, so that one case file serves all.
    """
    takes_all = settings.forwards or issubclass(settings, ModelSettings)
    return (LatticeCase.declared | Case.declared if takes_all else {}) | settings.declared


def canonical(values: Mapping[str, Any], known: Iterable[str]) -> Values:
    """Return the values under the settings' own names, in whatever letter case they came."""
    names, result = {name.lower(): name for name in known}, {}
    for key, value in values.items():
        folded = key.strip().lower().replace("-", "_")
        if folded not in names:
            nearest = difflib.get_close_matches(folded, names, n=1, cutoff=0)
            hint = f" Did you mean {names[nearest[0]]!r}?" if nearest else ""
            raise InputError(f"There is no setting {key!r}.{hint}")
        require(names[folded] not in result, f"The setting {names[folded]} is given twice.")
        result[names[folded]] = value
    return result


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def without_derived(solver: type[Settings], values: Values) -> Values:
    """Return the values without those that the others imply. Format 1 stored both kinds alike."""
    whole = solver(**values).stored()
    for name in [*values, *values]:  # twice, because noise can go only after the seed
        with suppress(InputError):
            if solver(**_without(values, [name])).stored() == whole:
                values = _without(values, [name])
    return values


def stored_flips(given: Values, description: Values) -> Values:
    """Return a run's own law and rule, rebuilt from the formulas in its description."""
    from apm_fem.model.stored import flips_from_data

    stored = flips_from_data(description.get("flips", {}))
    return {name: NamedCode.of(given[name], x) for name, x in stored.items() if name in given}


def _names_a_present_file(reference: str) -> bool:
    return os.path.isfile(reference.rpartition(":")[0])


def _read_file(path: Path, known: dict[str, Setting]) -> Values:
    """Return the values in a case file, with paths taken from the file's own folder."""
    given, derived = read_case_file(path)
    description = path.with_name("run.json")
    if path.name == "case.toml" and description.exists():
        with suppress(ValueError, KeyError):  # A damaged run still lends its settings.
            if derived is None:
                given = without_derived(LatticeCase if "replicas" in given else Case, given)
            stored = stored_flips(given, json.loads(description.read_bytes()))
            given |= {k: x for k, x in stored.items() if not _names_a_present_file(given[k])}
    with naming(path):
        values = canonical(given, known)
        for name, value in values.items():
            if known[name].type is PATH and isinstance(value, str):
                require(
                    "\ufffd" not in value,
                    f"{name} has letters of an unknown code page. Save the file as UTF-8.",
                )
                values[name] = path.parent / as_path(value)
            elif known[name].type in (CODE, MODEL, FUNCTIONS):
                values[name] = from_folder(value, path.parent)
        return values


def _without(values: Values, names: Iterable[str]) -> Values:
    return {name: value for name, value in values.items() if name not in names}
