"""Imports run one way, and each heavy library stays in its own package."""

import ast

from support import ROOT

LAYERS = [
    {"arrays", "errors"},
    {"launch"},
    {"model"},
    {"domain", "theory"},
    {"analysis"},
    {"fem", "micro"},
    {"cases"},
    {"storage"},
    {"runs"},
    {"plots"},
    {"studies"},
    {"paper"},
    {"cli"},
]
HOMES = {
    "dolfinx": "fem",
    "petsc4py": "fem",
    "ufl": "fem",
    "basix": "fem",
    "numba": "micro",
    "gmsh": "domain",
    "matplotlib": "plots",
}


def imports():
    """Each package, and a module that it imports."""
    for path in (ROOT / "apm_fem").rglob("*.py"):
        package = path.relative_to(ROOT / "apm_fem").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((package, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from (
                    (package, [*node.module.split("."), alias.name]) for alias in node.names
                )


def test_imports_run_down():
    level = {name: index for index, names in enumerate(LAYERS) for name in names}
    inner = {
        (user, name[1])
        for user, name in imports()
        if name[0] == "apm_fem" and name[1:] and not user.startswith("__")
    }
    assert len(inner) > 30
    assert {
        (user, used) for user, used in inner if user != used and level[used] >= level[user]
    } == set()


def test_libraries_stay_at_home():
    assert {(name[0], user) for user, name in imports() if name[0] in HOMES} == set(HOMES.items())
