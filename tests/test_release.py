"""What each release offered still works. `data/release_N.json` is `surface()` of release N."""

import contextlib
import inspect
import io
import json
import re
from pathlib import Path

import pytest
from support import DATA

import apm_fem
from apm_fem.cli.main import main

TINY = "--L 12 --N 6 --tmax 1"
COMMAND_LINES = [
    f"run {TINY} --out equations",
    f"run {TINY} --scheme accurate",
    "mc --L 8 --tmax 4 --out lattice",
    "resume equations --tmax 2",
    "sample equations --at points.csv",
    "sample equations --at points.csv --csv values.csv",
    "plot equations",
    "info",
    "info equations",
    "info lattice",
    "mesh --L 4 --N 4",
    "theory --rho0 1.6 --k 0 0.1",
    "converge --L 50 --N 24 --Ly 6.25 --tmax 2",
    "compare --L 12 --Ly 6 --tmax 0.2 --replicas 2",
    "transition --densities 3 6 --sizes 3 4 --tmax 20",
    "stripe --length 50 --tol 1e-4",
    "stripe --beta 0.3",
    "phase-diagram --points 2 --range 0.5 0.6 --tol 1e-2",
    f"sweep {TINY} --ranks 1 --vary beta=0.7",
    "reproduce --figures meshes",
    "reproduce --estimate",
    f"run {TINY} --walls x",
    "compare --L 12 --Ly 4 --tmax 0.2 --replicas 2 --gammas 0.9",
    "compare --steady --flip-law poisson --rho0 2.3 --gamma 0.25 --epsilon 0.75 --L 80 --Ly 2 --tmax 8",
    "phase-diagram --solver mc --kind lane --L 24 --Ly 4 --tmax 20 --points 2 --max-occupancy 40",
]
COMMANDS = dict.fromkeys(line.split()[0] for line in COMMAND_LINES)


def printed(*words):
    with contextlib.redirect_stdout(io.StringIO()) as output, contextlib.suppress(SystemExit):
        main(list(words))
    return output.getvalue()


def key_paths(value, start=""):
    if isinstance(value, list):
        return {path for entry in value for path in key_paths(entry, start + "[]")}
    if isinstance(value, dict):
        paths = {f"{start}.{key}": entry for key, entry in value.items()}
        return {*paths, *(deeper for path in paths for deeper in key_paths(paths[path], path))}
    return set()


def parameters(function):
    """Each one's name, kind and default, with the place of those that may be positional."""
    own = inspect.signature(function).parameters
    # Named keywords stand for a catch-all. test_interface.py checks that each flag is among them.
    has_keywords = any(one.kind is one.KEYWORD_ONLY for one in own.values())
    catch_alls = ["VAR_KEYWORD settings", "VAR_KEYWORD others"] * has_keywords
    return catch_alls + [
        f"{place if one.kind < one.VAR_POSITIONAL else one.kind.name} {one.name}"
        + ("" if one.default is one.empty else f"={one.default!r}")
        for place, one in enumerate(own.values())
    ]


def python_names():
    found = {}
    for module in (apm_fem, apm_fem.theory):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            is_error = isinstance(thing, type) and issubclass(thing, BaseException)
            found[path] = (
                [base.__name__ for base in thing.__mro__] if is_error else parameters(thing)
            )
            for member in dir(thing) if isinstance(thing, type) and not is_error else ():
                if not member.startswith("_") and not hasattr(dict, member):
                    value = getattr(thing, member)
                    found[f"{path}.{member}"] = parameters(value) if callable(value) else []
    return found


def flags():
    return {
        command: sorted(set(re.findall(r"^  (--[\w-]+)", printed(command, "--help"), re.M)))
        for command in COMMANDS
    }


def json_keys():
    Path("points.csv").write_text("x,y\n1,2\n")
    found = {
        line: key_paths(json.loads(printed(*line.split(), "--json"))) for line in COMMAND_LINES
    }
    for name in ("convergence", "comparison", "transition", "phase-diagram"):
        found[f"{name}.json"] = key_paths(json.loads(Path(f"{name}-1/{name}.json").read_text()))
    for name in ("equations", "lattice"):
        run = apm_fem.open_run(name)
        found[f"{name} series"], found[f"{name} dataset"] = run.series, run.to_xarray().variables
    return {name: sorted(keys) for name, keys in found.items()}


def surface():
    return {part.__name__: part() for part in (python_names, flags, json_keys)}


@pytest.mark.parametrize("part", [python_names, flags, json_keys])
def test_nothing_released_is_gone(part):
    now = part()
    for number in (1, 2):
        released = json.loads((DATA / f"release_{number}.json").read_text())[part.__name__]
        assert released.keys() - now.keys() == set()
        lost = {name: set(entries) - set(now[name]) for name, entries in released.items()}
        assert {name: entries for name, entries in lost.items() if entries} == {}


def test_flip_law_recipe(monkeypatch):
    from apm_fem.model.flips import FLIP_LAWS, FlipLaw

    class Quintic(FlipLaw):
        def coupling(self, own, other, total):
            square = (own - other) * (own - other) / (total * total)
            alignment = self.q * self.beta_J * (own + other)
            return (alignment - self.r) / total - 1 - 2 * square - square * square

    monkeypatch.setitem(FLIP_LAWS, "quintic", Quintic)
    model = apm_fem.Model(4, 0.75, 0.5, flip_law="quintic")
    # One over the peak of 1/2 + 3 M / 2 - 2 M^2 - M^4.
    assert apm_fem.theory.rho_star(model) == pytest.approx(1.306396836, abs=1e-9)
    M = apm_fem.theory.magnetisation(model, 2.0)
    for scheme in ("paper", "accurate"):
        case = {"L": 3, "N": 3, "tmax": 20, "init": lambda x, y: [1.4, 0.2, 0.2, 0.2]}
        result = apm_fem.run(flip_law="quintic", scheme=scheme, quiet=True, **case)
        assert result.summary["m_1"] == pytest.approx(2 * M, abs=1e-6)
    assert apm_fem.resume(result.folder, tmax=21, quiet=True).case["flip_law"] == "quintic"
