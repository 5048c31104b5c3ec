"""This module derives the public functions' keywords from the declarations of the settings.

At run time it gives each function its signature and the Parameters of its docstring. Editors and
type checkers read api.pyi instead, which `make stubs` writes from those signatures.
"""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from apm_fem.cases.request import accepted
from apm_fem.cases.settings import SECTIONS, Setting, Settings

Function = TypeVar("Function", bound=Callable[..., Any])

SETTINGS_OF: dict[str, type[Settings]] = {}
"""This has the settings of each public function, by the function's name."""

_OTHER_PARAMETERS = {
    "case_file": "A TOML file whose keys are the keywords below. A keyword that is not None wins over it.",
    "folder": "The run folder.",
    "executor": "Carry out the tasks on this `concurrent.futures.Executor`, such as a process pool or "
    "Dask's `client.get_executor()`. Its workers must see the folder `out`.",
}


def takes(settings: type[Settings]) -> Callable[[Function], Function]:
    """Show these settings in place of a function's `**settings`, and document all its parameters.

    Every default is None, which leaves the choice to the case file or to the setting's default.
    """
    keywords = accepted(settings) if settings.forwards else settings.declared
    keywords = dict(sorted(keywords.items(), key=lambda item: SECTIONS.index(item[1].section)))

    def decorate(function: Any) -> Any:
        SETTINGS_OF[function.__name__] = settings
        signature = inspect.signature(function)
        *own, _ = signature.parameters.values()
        added = [
            inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                default=None,
                annotation=f"{one.type.annotation} | None",
            )
            for name, one in keywords.items()
        ]
        function.__signature__ = signature.replace(parameters=own + added)
        entries = [_entry(x.name, x.annotation, _OTHER_PARAMETERS[x.name]) for x in own]
        entries += [_entry(name, _type_text(one), _sentence(one)) for name, one in keywords.items()]
        section = "Parameters\n----------\n" + "\n".join(entries) + "\n\nReturns\n"
        function.__doc__ = (inspect.getdoc(function) or "").replace("Returns\n", section, 1)
        return function

    return decorate


def _type_text(one: Setting) -> str:
    choices = one.type.metavar.split("|")
    listed = "{" + ", ".join(map(repr, choices)) + "}"
    return one.type.annotation.replace("str", listed, 1) if choices[1:] else one.type.annotation


def _sentence(one: Setting) -> str:
    text = one.help_with_default
    return f"{text[0].upper()}{text[1:]}."


def _entry(name: str, kind: str, text: str) -> str:
    return f"{name} : {kind}\n    {text}"
