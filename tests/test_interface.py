"""The Python interface shows itself: to `help`, to an editor and to a type checker."""

import doctest
import inspect
import json
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import DATA, ROOT

import apm_fem

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (apm_fem, apm_fem.theory)
    for name in module.__all__
}
FUNCTIONS = {name: one for name, one in PUBLIC.items() if inspect.isfunction(one)}
WITH_EXAMPLES = [name for name, one in PUBLIC.items() if name in FUNCTIONS or ">>>" in one.__doc__]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_docstring_has_every_parameter_its_result_and_an_example(name):
    text, parameters = (
        inspect.getdoc(FUNCTIONS[name]),
        inspect.signature(FUNCTIONS[name]).parameters,
    )
    listed = re.findall(r"^(\w+(?:, \w+)*) : ", text.partition("Returns\n-------")[0], re.M)
    assert [word for entry in listed for word in entry.split(", ")] == list(parameters)
    assert all(one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL) for one in parameters.values())
    assert "Returns\n-------" in text and "Examples\n--------\n" in text


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_example_gives_what_it_shows(name, request):
    if name != "apm_fem.Result":
        request.getfixturevalue("undrawn")
    names = {"apm_fem": apm_fem, "np": np}
    example = doctest.DocTestParser().get_doctest(
        inspect.getdoc(PUBLIC[name]), names, name, None, 0
    )
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    assert (failed, attempted > 0) == (0, True)


def test_every_released_flag_is_a_named_keyword():
    released = json.loads((DATA / "release_2.json").read_text())["flags"]
    for command in released.keys() - {"sample", "theory"}:
        function = getattr(apm_fem, {"mesh": "write_mesh"}.get(command, command.replace("-", "_")))
        keywords = {flag[2:].replace("-", "_") for flag in released[command]} - {"json"}
        assert keywords - inspect.signature(function).parameters.keys() == set(), command


def test_stub_file_is_up_to_date():
    stub_text = runpy.run_path(str(ROOT / "scripts/write_stubs.py"))["stub_text"]
    assert (ROOT / "apm_fem/api.pyi").read_text() == stub_text(), "Run `make stubs`."


@pytest.mark.validation
def test_type_checker_catches_a_misspelt_keyword_and_a_wrong_type():
    Path("mine.py").write_text(
        "import apm_fem\n"
        'apm_fem.run("case.toml", beta=0.7, init=lambda x, y: x, obstacle=[[1, 2, 3]]).summary\n'
        'apm_fem.sweep(vary={"beta": [0.7]}, solver="mc", L=8, replicas=2).save("folder")\n'
        "apm_fem.run(epsilom=1)\n"
        'apm_fem.mc(rho0="dense")\n'
    )
    # With the lint's settings, so that its cache serves.
    options = ["--follow-imports", "silent", "--cache-dir", ROOT / ".mypy_cache"]
    command = [sys.executable, "-m", "mypy", *options, Path("mine.py").absolute()]
    output = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    assert re.findall(r"mine.py:(\d+): error", output) == ["4", "5"]
    assert 'did you mean "epsilon"' in output
