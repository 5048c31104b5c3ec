"""From what a user typed, and a case file, to one command's settings."""

import difflib
import json
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from apm_fem.cases.case_file import read_case_file
from apm_fem.cases.equations import Case
from apm_fem.cases.kinds import PATH, as_path
from apm_fem.cases.lattice import LatticeCase
from apm_fem.cases.model import ModelSettings
from apm_fem.cases.settings import Setting, Settings, Values
from apm_fem.cases.users_code import CODE, FUNCTIONS, Supplied, from_folder
from apm_fem.domain.text_files import naming
from apm_fem.errors import InputError, require
from apm_fem.launch.agreement import require_same_on_all
from apm_fem.launch.communicators import Alone, on_all, world_or_alone

CaseFile = str | os.PathLike[str] | None
Group = TypeVar("Group", bound=Settings)
SOLVERS: dict[str, type[Case | LatticeCase]] = {"run": Case, "mc": LatticeCase}


class Request(NamedTuple):
    """Values from a case file, and typed ones, which win."""

    filed: Values
    typed: Values

    def case(self, settings: type[Group]) -> Group:
        values = dict(self.filed)
        for rivals in (one for listed in settings.of_groups("alternatives") for one in listed):
            unchosen = [way for way in rivals if not self.typed.keys() & set(way.split())]
            for name in " ".join(unchosen).split() if len(unchosen) < len(rivals) else ():
                values.pop(name, None)
        values |= self.typed
        case = settings(**{name: x for name, x in values.items() if name in settings.declared})
        if settings.forwards:
            case.handed_on = Request(*(_without(part, settings.declared) for part in self))
            return case
        known, idle = accepted(settings), case.idle()
        for name in _without(values, settings.declared):
            owners = " and ".join(word for word, own in SOLVERS.items() if name in own.declared)
            idle[name] = f"it belongs to {owners}"
        asked = [k for k in idle if known[k].converted(k, values[k]) != known[k].default]
        with_values = [f"{k} {known[k].converted(k, values[k])}" for k in asked]
        for refused in settings.of_groups("cannot_serve"):
            for name in refused.keys() & {*asked, *with_values}:
                raise InputError(f"This command cannot serve {flag(name)}: {refused[name]}.")
        # One file serves all commands, so of its settings only the model's are worth a warning.
        loud = [name for name in asked if name in self.typed or known[name].section == "model"]
        case.warnings = tuple(f"{flag(name)} has no effect: {idle[name]}." for name in loud)
        passed = ", ".join(name for name in asked if name not in loud)
        case.notes = (f"Passed over in the case file: {passed}.",) if passed else ()
        return case


def read_case(
    settings: type[Group], case_file: CaseFile, keywords: Mapping[str, Any], **operands: Any
) -> Group:
    """The ranks of a command that takes `ranks` must agree on these and on the `operands`."""
    known = accepted(settings)

    def read() -> Group:
        filed = {} if case_file is None else _filed(as_path(case_file), known)
        typed = {name: x for name, x in canonical(keywords, known).items() if x is not None}
        return Request(filed, typed).case(settings)

    comm = world_or_alone() if "ranks" in settings.declared else Alone()
    case = on_all(comm, read)
    handed_on = case.handed_on.filed | case.handed_on.typed if case.handed_on else {}
    # Ranks may well differ in how much they print, and in what their clocks have left.
    asked = _without(case.given | handed_on | operands, ["quiet", "max_wall", "workers"])
    require_same_on_all(comm, {"command": settings, **asked})
    return case


def accepted(settings: type[Settings]) -> dict[str, Setting]:
    """A command that takes a model takes all settings of `run` and `mc`."""
    takes_all = settings.forwards or issubclass(settings, ModelSettings)
    return (LatticeCase.declared | Case.declared if takes_all else {}) | settings.declared


def canonical(values: Mapping[str, Any], known: Iterable[str]) -> Values:
    """The same values under the settings' own names, in whatever letter case they came."""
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


def underived(solver: type[Settings], values: Values) -> Values:
    """Format 1 stored all settings alike. Those that the others imply count as not given."""
    whole = solver(**values).stored()
    for name in [*values, *values]:  # twice, because noise can go only after the seed
        with suppress(InputError):
            if solver(**_without(values, [name])).stored() == whole:
                values = _without(values, [name])
    return values


def stored_flips(given: Values, description: Values) -> Values:
    """A run's own law and rule, from the formulas in its description."""
    from apm_fem.model.stored import flips_from_data

    stored = flips_from_data(description.get("flips", {}))
    return {name: Supplied.of(given[name], x) for name, x in stored.items() if name in given}


def _names_a_present_file(reference: str) -> bool:
    return os.path.isfile(reference.rpartition(":")[0])


def _filed(path: Path, known: dict[str, Setting]) -> Values:
    """The file's values, with paths taken from its own folder."""
    given, derived = read_case_file(path)
    description = path.with_name("run.json")
    if path.name == "case.toml" and description.exists():
        with suppress(ValueError, KeyError):  # A damaged run still lends its settings.
            if derived is None:
                given = underived(LatticeCase if "replicas" in given else Case, given)
            stored = stored_flips(given, json.loads(description.read_bytes()))
            given |= {k: x for k, x in stored.items() if not _names_a_present_file(given[k])}
    with naming(path):
        values = canonical(given, known)
        for name, value in values.items():
            if known[name].kind is PATH and isinstance(value, str):
                require(
                    "\ufffd" not in value,
                    f"{name} has letters of an unknown code page. Save the file as UTF-8.",
                )
                values[name] = path.parent / as_path(value)
            elif known[name].kind in (CODE, FUNCTIONS):
                values[name] = from_folder(value, path.parent)
        return values


def _without(values: Values, names: Iterable[str]) -> Values:
    return {name: value for name, value in values.items() if name not in names}
