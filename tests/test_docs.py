"""The manual's commands and snippets run, at small size."""

import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT, finish, spawn

import apm_fem
from apm_fem.cli.commands import COMMANDS
from apm_fem.cli.main import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SMALL = {
    "run": "--tmax 2 --N 8",
    "resume": "--tmax 4",
    "sweep": "--tmax 1 --N 6 --ranks 1",
    "converge": "--tmax 0.2",
    "phase-diagram": "--points 2 --range 0.5 1",
    "mc": "--tmax 10",
    "compare": "--replicas 2 --tmax 0.5",
    "transition": "--tmax 20",
    "reproduce": "--figures meshes",
}
LONG_PAGES = ("tutorials.md", "comparison.md")
SMALL_LATTICE_DIAGRAM = "--kind lane --L 24 --Ly 4 --tmax 20 --flip-law paper --tol 1e-2"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.validation] * (page.name in LONG_PAGES))
        for page in PAGES
        if blocks(page, "sh")
    ],
)
def test_commands(page):
    shutil.copytree(ROOT / "examples", "examples")
    for line in "".join(blocks(page, "sh")).splitlines():
        program, *words = shlex.split(line, comments=True)
        if program != "apm-fem":
            subprocess.run(line, shell=True, check=True)
            continue
        small = SMALL.get(words[0], "").split()
        if "--solver" in words:
            is_sweep = words[0] == "sweep"
            small = ["--tmax", "1"] if is_sweep else small + SMALL_LATTICE_DIAGRAM.split()
        assert main([*words, *small[: 2 if "--mesh" in words else None]]) == 0, line


@pytest.mark.parametrize(
    "code", [code for page in PAGES for code in blocks(page, "python")], ids=lambda code: code[:30]
)
def test_snippets(code):
    """Each `print` is followed by a comment that shows what it prints."""
    shown = re.findall(r"^ *print\(.*\)  # (.*)$", code, re.MULTILINE)
    assert len(shown) == code.count("print(") > 0
    printed = []
    exec(code, {"print": lambda *values: printed.append(" ".join(map(str, values)))})
    assert printed == shown


def test_case_file_and_example(capfd):
    (text,) = blocks(ROOT / "docs/formats.md", "toml")
    Path("case.toml").write_text(text)
    assert apm_fem.run("case.toml", N=8, tmax=0).summary["pattern"] == "band"
    runpy.run_path(str(ROOT / "examples/smooth_start.py"))["main"](N=4, tmax=1)
    assert "the peak density went from 2.0" in capfd.readouterr().out


@pytest.mark.parametrize(
    ("name", "printed"),
    [("pinned_interface.py", r"from 5\.\d+ to [1-4]\."), ("droplet.py", r"area went from 13 to")],
)
@pytest.mark.validation
def test_examples_of_the_open_model(name, printed, capfd):
    runpy.run_path(str(ROOT / "examples" / name))["main"](L=20, tmax=10)
    assert re.search(printed, capfd.readouterr().out)


@pytest.mark.validation
def test_slurm_script_requeues_and_resumes():
    Path("scontrol").write_text('#!/bin/sh\necho "$@" >> requeued\n')
    Path("scontrol").chmod(0o755)
    Path("case.toml").write_text("L = 12\nN = 12\ntmax = 2")
    variables = {
        "SLURM_JOB_ID": "7",
        "SLURM_NTASKS": "1",
        "CASE": "case.toml",
        "PATH": ".:" + os.environ["PATH"],
    }
    variables["APM_FEM"] = str(Path(sys.executable).with_name("apm-fem"))
    codes = [
        finish(spawn("bash", ROOT / "examples/slurm.sh", env=variables | {"MAX_WALL": wall}))[0]
        for wall in ("0.01", "100")
    ]
    assert (codes, Path("requeued").read_text()) == ([3, 0], "requeue 7\n")
    assert apm_fem.open_run("run-7").summary["t"] == 2


def test_public_names_and_links_are_in_the_manual():
    python, formats = ((ROOT / "docs" / name).read_text() for name in ("python.md", "formats.md"))
    for module in (apm_fem, apm_fem.theory):
        assert [
            name for name in module.__all__ if f"`{name}" not in python or not getattr(module, name)
        ] == []
    assert [name for name in COMMANDS if f"`{name}" not in formats] == []
    links = [
        page.parent / link
        for page in PAGES
        for link in re.findall(r"\]\(([\w/.-]+)(?:#[\w-]+)?\)", page.read_text())
    ]
    assert links
    assert [link for link in links if not link.exists()] == []
