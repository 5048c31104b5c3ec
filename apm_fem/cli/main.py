"""Parsing, printing and exit codes."""

import argparse
import json
import os
import re
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

import apm_fem
from apm_fem.cases.kinds import SWITCH
from apm_fem.cases.request import accepted, canonical, flag
from apm_fem.cli.commands import COMMANDS, Command
from apm_fem.cli.text import failure_text
from apm_fem.errors import InputError, Interrupted, NumericalError
from apm_fem.launch.environment import launched_rank

DONE, NUMERICAL_FAILURE, BAD_INPUT, STOPPED_EARLY = range(4)
_HELP = re.compile(r"^(\S+): (.*)((?:\n .*)+)", re.MULTILINE)
_SECTIONS = ("study", "model", "domain", "start", "numerics", "output")


def main(arguments: list[str] | None = None) -> int:
    try:
        words = sys.argv[1:] if arguments is None else arguments
        command, operand, settings, as_json = _parse(words)
        if not command.parallel and launched_rank():
            return DONE
        with _output_to_stderr(as_json):
            try:
                result = command(operand, settings)
            except Interrupted as stop:
                result = stop.summary
    except (InputError, OSError) as error:
        return _complain(error, BAD_INPUT)
    except NumericalError as error:
        return _complain(error, NUMERICAL_FAILURE)
    except KeyboardInterrupt:
        return _complain("Interrupted.", STOPPED_EARLY)
    if launched_rank() == 0:
        _print(json.dumps(result, allow_nan=False) if as_json else command.as_text(result))
    if result.get("stop_reason") in ("max_wall", "signal"):
        folder = shlex.quote(result["out"])
        again = f"the same command and `--out {folder}`"
        advice = f"`apm-fem resume {folder}`" if "t" in result else again
        return _complain(f"Stopped early. Continue with {advice}.", STOPPED_EARLY, "")
    failure = failure_text(result)
    return _complain(failure, NUMERICAL_FAILURE) if failure else DONE


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(
            allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **options
        )
        self._negative_number_matcher = re.compile(r"-\.?\d")  # also -1e-3

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def _parse(arguments: list[str]) -> tuple[Command, Any, dict[str, Any], bool]:
    parser = _Parser(prog="apm-fem", description="The q-state active Potts model of flocking.")
    parser.add_argument("--version", action="version", version=f"apm-fem {apm_fem.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, text, examples in _HELP.findall(Path(__file__).with_name("help.txt").read_text()):
        own = commands.add_parser(name, help=text, description=text, epilog="examples:" + examples)
        if name in arguments[:1]:
            _add_arguments(own, COMMANDS[name])
    parsed, unknown = parser.parse_known_args(_normalised(arguments))
    settings = vars(parsed)
    command = COMMANDS[settings.pop("command")]
    if unknown:
        flags = [word.lstrip("-").partition("=")[0] for word in unknown if word.startswith("-")]
        canonical(dict.fromkeys(flags), accepted(command.settings))
        parser.error(f"{' '.join(unknown)} is not understood")
    return command, settings.pop("operand", None), settings, settings.pop("json")


def _normalised(arguments: list[str]) -> list[str]:
    """Accept FreeFem++'s `-beta 0.75`, and PETSc's dashes in the value of --petsc-options."""
    words, result = iter(arguments), []
    for word in words:
        if word == "--petsc-options":
            word += "=" + next(words, "")
        elif word != "-h" and re.fullmatch(r"-[A-Za-z]\w*", word):
            if re.match(r"-(ksp|pc|sub|mat|log|options)_", word):
                raise InputError(f'PETSc\'s options go in one flag: --petsc-options "{word} ...".')
            word = "-" + word
        result.append(word)
    return result


def _add_arguments(parser: argparse.ArgumentParser, command: Command) -> None:
    parser.usage = f"%(prog)s {command.operand} [flags]".replace("  ", " ")
    if command.operand:
        count = "?" if command.operand.startswith("[") else None
        parser.add_argument("operand", metavar=command.operand.strip("[]"), nargs=count)
    groups = {section: parser.add_argument_group(section) for section in _SECTIONS}
    for name, own in accepted(command.settings).items():
        options: dict[str, Any] = {
            "metavar": own.kind.metavar,
            "nargs": "+" if own.kind.is_list else None,
        }
        if own.kind.group:
            names = tuple(own.kind.metavar.split())
            options = {"metavar": names, "nargs": own.kind.group, "action": "append"}
        if own.kind is SWITCH:
            options = {"action": "store_const", "const": True}
        text = (
            own.help if own.default is None or own.kind is SWITCH else f"{own.help} ({own.default})"
        )
        is_used = name in command.settings.declared or command.settings.forwards
        options["help"] = text.replace("%", "%%") if is_used else argparse.SUPPRESS
        groups[own.section].add_argument(flag(name), dest=name, **options)
    groups["output"].add_argument("--json", action="store_true", help="print one JSON object")


@contextmanager
def _output_to_stderr(wanted: bool) -> Iterator[None]:
    """Keep what libraries print, such as PETSc's monitors, out of the JSON."""
    if not wanted:
        yield
        return
    sys.stdout.flush()
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(original, 1)
        os.close(original)


def _print(text: str) -> None:
    try:
        print(text, flush=True)
    except BrokenPipeError:  # as under `| head`; Python would flush once more on exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _complain(message: object, code: int, label: str = "error: ") -> int:
    if launched_rank() == 0:
        print(f"apm-fem: {label}{message}", file=sys.stderr, flush=True)
    return code
