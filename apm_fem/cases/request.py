"""This module joins flags or keywords with a case file, and makes a command's settings of them."""

import difflib
import json
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from apm_fem.cases import commands
from apm_fem.cases.case_file import read_case_file
from apm_fem.cases.groups import ModelSettings
from apm_fem.cases.settings import PATH, Setting, Settings, Values, as_path
from apm_fem.cases.solvers import SOLVERS, Case, LatticeCase, ResumeSettings
from apm_fem.cases.users_code import CODE, FUNCTIONS, NamedCode, from_folder
from apm_fem.cases.users_model import MODEL, evaluated_model
from apm_fem.domain.user_files import naming
from apm_fem.errors import InputError, require
from apm_fem.launch.agreement import require_same_on_all
from apm_fem.launch.communicators import SerialCommunicator, current_communicator, on_all

CaseFile = str | os.PathLike[str] | None
Group = TypeVar("Group", bound=Settings)
_SCOPES: dict[type[Settings], str] = {
    ResumeSettings: "a run keeps its case and its folder. To change them, start a new run from "
    "this one with --init-run",
    commands.PlotSettings: "it only draws a stored run, and prints nothing but the pictures' names",
    commands.SampleSettings: "it only evaluates a stored run, and prints nothing but the result",
    commands.MeshSettings: "it only writes the mesh of a built-in region",
    commands.ReproduceSettings: "the paper fixes the case of each figure",
}
"""Each says why a command that takes no model has so few settings."""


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
        case.warnings += tuple(
            text for hook in settings.of_groups("_cautions") for text in hook(case)
        )
        passed = ", ".join(name for name in asked if name not in warned)
        case.notes += (f"Passed over in the case file: {passed}.",) if passed else ()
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
    from apm_fem.model.users_code import forget_modules

    known = accepted(settings)
    forget_modules()

    def read() -> Group:
        from_file = {} if case_file is None else _read_file(as_path(case_file), known)
        named = canonical(keywords, known, settings)
        case = Request(from_file, {k: x for k, x in named.items() if x is not None}).case(settings)
        if case_file is not None and _is_of_a_run(as_path(case_file)):
            case.repeats = as_path(case_file).absolute().parent
        return case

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


def canonical(
    values: Mapping[str, Any], known: Iterable[str], command: type[Settings] = Settings
) -> Values:
    """Return the values under the settings' own names, in whatever letter case they came."""
    names, result = {name.lower(): name for name in known}, {}
    for key, value in values.items():
        folded = key.strip().lower().replace("-", "_")
        if folded not in names:
            raise InputError(_refusal(key, folded, names, command))
        require(names[folded] not in result, f"The setting {names[folded]} is given twice.")
        result[names[folded]] = value
    return result


def _refusal(key: str, folded: str, names: dict[str, str], command: type[Settings]) -> str:
    """Return why a command does not take another command's setting, or else suggest a spelling."""
    groups = [Settings]
    for group in groups:
        groups += [own for own in group.__subclasses__() if own not in groups]
    real = {name.lower(): one for group in groups[::-1] for name, one in group.declared.items()}
    if folded in real:
        reason = _SCOPES.get(command, f'another command takes it to mean "{real[folded].help}"')
        listed = f" It takes only {', '.join(names.values())}." if 0 < len(names) < 15 else ""
        return f"This command has no setting {key!r}: {reason}.{listed}"
    begun = [name for name in names if len(folded) > 2 and name.startswith(folded)]
    nearest = difflib.get_close_matches(folded, names, n=1, cutoff=0.7) or begun
    hint = f" Did you mean {names[nearest[0]]!r}?" if nearest else ""
    return f"There is no setting {key!r}.{hint}"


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


def _is_of_a_run(case_file: Path) -> bool:
    return case_file.name == "case.toml" and case_file.with_name("run.json").exists()


def _read_file(path: Path, known: dict[str, Setting]) -> Values:
    """Return the values in a case file, with paths taken from the file's own folder."""
    given, derived = read_case_file(path)
    if _is_of_a_run(path):
        with suppress(ValueError, KeyError):  # A damaged run still lends its settings.
            if derived is None:
                given = without_derived(LatticeCase if "replicas" in given else Case, given)
            stored = stored_flips(given, json.loads(path.with_name("run.json").read_bytes()))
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
