"""Users' laws and rules: from Python, from a file, stored, and refused."""

import dataclasses
import json
import pickle
import sys
import textwrap
from pathlib import Path

import cloudpickle
import numpy as np
import pytest

from apm_fem import InputError, Model
from apm_fem.model.flips import CubicFlips, FlipLaw
from apm_fem.model.parameters import law_settings, rule_of
from apm_fem.model.stored import flips_from_data, flips_to_data

DENSITIES = np.random.default_rng(0).uniform(0.1, 1, (5, 4))
HEAD = "import math\nimport numpy as np\nfrom apm_fem.model.flips import FlipLaw\n"
COPY = """
class Mine(FlipLaw):
    def flow(self, own, other, total, bias):
        a = self.q * self.beta_J
        alpha = math.pow(a, 2) * (1 - 2 * self.beta_J / 3) / 2
        K = -1 + (a * (own + other) - self.r) * total**-1 - alpha * ((own - other) / total) ** 2
        return K * (own - other)

def metropolis(own, other, total, beta_J):
    if other > own - 1:
        return 1
    return np.exp(beta_J * (other - own + 1) / total)
"""


def written(text, name="law.py"):
    path = Path(name)
    path.parent.mkdir(exist_ok=True)
    path.write_text(HEAD + textwrap.dedent(text).lstrip("\n"))
    return name


def model_of(name="law.py", **others):
    files = {"flip_law": f"{name}:Mine", "flip_rule": f"{name}:metropolis"}
    return Model(4, 0.75, 0.5, **files | others)


def test_a_copy_of_the_papers_law_as_a_flow_in_an_odd_folder(monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    written(COPY, "12:30 é.d/numpy.py")
    before = list(sys.path)
    mine, paper = model_of("~/12:30 é.d/numpy.py"), Model(4, 0.75, 0.5)
    assert sys.path == before
    assert type(mine.flips).__module__ not in sys.modules
    assert mine.flip_term(DENSITIES) == pytest.approx(paper.flip_term(DENSITIES), abs=1e-14)
    assert mine.flip_jacobian(DENSITIES) == pytest.approx(paper.flip_jacobian(DENSITIES), abs=1e-13)
    other = 0.4 + np.append(0, np.geomspace(1e-16, 0.3, 40))
    assert mine.coupling(0.4, other, 2.0) == pytest.approx(paper.coupling(0.4, other, 2), abs=1e-9)
    rates = rule_of(mine).formula(np.array([1, 5]), np.array([3, 1]), 6)
    assert rates == pytest.approx([1, np.exp(-0.75 / 2)])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows(encoding):
    Path("law.py").write_text(f"# β\n{HEAD}{COPY}", encoding, newline="\r\n")
    assert model_of().coupling(1, 2, 4) == pytest.approx(Model(4, 0.75, 0.5).coupling(1, 2, 4))


def test_an_edit_reaches_new_models_but_not_those_made_from_an_old_one():
    old = model_of(written(COPY))
    new = model_of(written(COPY.replace("-1 +", "-2 +")))
    assert new != old
    assert new.coupling(1, 2, 4) == pytest.approx(old.coupling(1, 2, 4) - 1)
    Path("law.py").unlink()
    for copy in (old, pickle.loads(pickle.dumps(old))):
        assert (copy, hash(copy)) == (old, hash(old))
        warmer = dataclasses.replace(copy, beta=0.6)
        assert warmer.coupling(1, 2, 4) == pytest.approx(Model(4, 0.6, 0).coupling(1, 2, 4))


def test_a_class_that_extends_a_built_in_law_survives_cloudpickle():
    class Pushed(CubicFlips):
        def flow(self, own, other, total, bias):
            return super().flow(own, other, total, bias) + bias * (own + other)

    model = Model(4, 0.75, 0.5, flip_law=Pushed, field=np.array([0.1, 0, 0, 0]))
    model = dataclasses.replace(cloudpickle.loads(cloudpickle.dumps(model)), gamma=2)
    push = model.flip_term(np.ones(4)) - Model(4, 0.75, 0.5, gamma=2).flip_term(np.ones(4))
    assert push == pytest.approx([1.2, -0.4, -0.4, -0.4])


def test_a_constant_coupling_has_the_shape_of_the_densities_and_ignores_r():
    class Constant(FlipLaw):
        def coupling(self, own, other, total):
            return -2

    model = Model(4, 0.75, 0.5, flip_law=Constant)
    assert model.coupling(np.ones(3), np.ones(3), 4.0).tolist() == [-2, -2, -2]
    assert model.flip_jacobian(DENSITIES[0]) == pytest.approx(2 - 8 * np.eye(4))
    assert (model.r, law_settings(model)) == (1, set())


@pytest.mark.parametrize(
    ("term", "uses_r"),
    [("min(r, 1)", True), ("(r > 5)", True), ("math.exp(r)", True), ("[r, 1][1]", False)],
)
def test_a_dependence_on_r_is_found_even_where_the_law_is_flat_in_it(term, uses_r):
    written(f"""
        class Mine(FlipLaw):
            def __init__(self, q, beta_J, r):
                super().__init__(q, beta_J, r)
                self.term = {term}

            def coupling(self, own, other, total):
                return -1 - self.term / total
    """)
    assert ("r" in law_settings(Model(4, 0.75, 0.5, flip_law="law.py:Mine"))) == uses_r


@pytest.mark.parametrize(
    ("method", "line", "cause"),
    [
        ("flow", "return other - 1.001 * own", "does not conserve mass"),
        ("flow", "return other - own + bias**2", "does not conserve mass"),
        ("flow", "return other - own + (total > 500)", "does not conserve mass"),
        ("coupling", "return own / total - 1", "does not conserve mass"),
        ("coupling", "return np.sinh(own - other) / (own - other)", "is not finite"),
        ("coupling", "return np.log(total - 1)", "is not finite"),
        ("coupling", "return total * math.inf", "not finite"),
        ("coupling", "return math.exp(total)", "the math module"),
        ("coupling", "return float(total)", r"float\(\)"),
        ("coupling", "return np.asarray(total)", "arrays"),
        ("coupling", "return np.arctan(total)", "arctan is not among"),
        ("coupling", "return np.sum(total)", "sum is not among"),
        ("coupling", "return total * 1j", "a real number is needed"),
        ("coupling", "return total * self.alpha", "AttributeError"),
        ("coupling", "total + 1", "a real number is needed where it has None"),
        ("coupling", "while total > 1: total = total / 2", "a loop"),
        ("coupling", "return (total", "not valid Python"),
    ],
)
def test_a_faulty_law_is_refused_with_its_line(method, line, cause):
    arguments = "own, other, total" + ", bias" * (method == "flow")
    written(f"class Bad(FlipLaw):\n  def {method}(self, {arguments}):\n    x = 1\n    {line}\n")
    with pytest.raises(InputError, match=cause) as refusal:
        Model(4, 0.75, 0.5, flip_law="law.py:Bad")
    assert str(refusal.value).endswith(f"law.py, line 7: {line}")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("return 1 - own / 30", "the rate -0.0666667 at own = 32"),
        ("return own / other", "the rate inf at own = 1, other = 0, total = 1"),
        ("return math.exp(-own)", "the math module"),
    ],
)
def test_a_faulty_rule_is_refused_with_its_line(line, cause):
    written(f"def rule(own, other, total):\n    {line}\n")
    with pytest.raises(InputError, match=cause) as refusal:
        Model(4, 0.75, 0.5, flip_rule="law.py:rule")
    assert str(refusal.value).endswith(f"law.py, line 5: {line}")


@pytest.mark.parametrize(
    ("text", "given", "cause"),
    [
        (COPY, {"flip_law": "law.py"}, "Write FILE.py:name"),
        (COPY, {"flip_law": "absent.py:Mine"}, "Cannot read absent.py"),
        (COPY, {"flip_law": "law.py:mine"}, "has no 'mine'. It defines: Mine, metropolis"),
        (COPY, {"flip_law": "law.py:metropolis"}, "not a subclass"),
        (COPY, {"flip_law": CubicFlips(4, 0.75, 1)}, "not an instance"),
        (COPY, {"flip_law": FlipLaw}, "needs a method"),
        (COPY, {"flip_law": "cubic"}, "Choose from: paper, exponential, sinh, poisson"),
        (COPY, {"flip_rule": "law.py:Mine"}, "no flip rule"),
        (COPY, {"flip_rule": "glauber"}, "Choose from: potts, ising"),
        (COPY, {"flip_rule": lambda a, b: 1}, r"\(own, other, total\) cannot be compiled"),
        (COPY, {"flip_law": "law.py:Mine", "field": [1, 0, 0, 0]}, "sinh or poisson"),
        ("x = 1 / 0", {"flip_law": "law.py:Mine"}, r"ZeroDivisionError.*\n.*line 4"),
        (
            "from apm_fem import Model\nModel(4, 1, 0, flip_law='law.py:Mine')",
            {"flip_law": "law.py:Mine"},
            r"loads itself.*\n.*line 5",
        ),
        ("raise SystemExit", {"flip_law": "law.py:Mine"}, r"SystemExit.*\n.*line 4"),
    ],
)
def test_what_is_no_law_or_rule_is_refused(text, given, cause):
    written(text)
    with pytest.raises(InputError, match=cause):
        Model(4, 0.75, 0.5, **given)


def stored_data():
    data = json.loads(json.dumps(flips_to_data(model_of(written(COPY))), allow_nan=False))
    Path("law.py").unlink()
    return data


def test_stored_flips_need_no_file_and_hold_only_at_their_parameters():
    original, data = model_of(written(COPY), gamma=2), stored_data()
    restored = Model(4, 0.75, 1.0, gamma=2, **flips_from_data(data))
    assert np.array_equal(restored.flip_term(DENSITIES), original.flip_term(DENSITIES))
    assert rule_of(restored) == rule_of(original)
    assert flips_to_data(restored) == data
    for change in ({"q": 6}, {"beta": 0.7}, {"J": 1.1}, {"r": 0.5}):
        with pytest.raises(InputError, match="holds for q = 4"):
            dataclasses.replace(restored, **change)
    assert flips_to_data(Model(4, 0.75, 0.5, flip_law="poisson", flip_rule="ising")) == {}


@pytest.mark.parametrize(
    "change",
    [
        {"steps": [["abort", "own"]]},
        {"steps": [["exp", "own + 1"]]},
        {"steps": [["exp", "t0"]]},
        {"steps": [["exp", "own", "other"]]},
        {"steps": [["multiply", "own", float("nan")]]},
        {"steps": [["multiply", "own", 10**400]]},
        {"steps": [["multiply", "own", [1]]]},
        {"steps": [["divide", 1, 0]]},
        {"steps": [["negative", "own"]]},
        {"steps": [[]]},
        {"steps": []},
        {"steps": "own"},
        {"q": "4"},
        {"beta_J": None},
        {"kind": ["flow"]},
    ],
)
@pytest.mark.parametrize("key", ["flip_law", "flip_rule"])
def test_damaged_data_is_refused(key, change):
    with pytest.raises(InputError, match="damaged"):
        flips_from_data({key: stored_data()[key] | change})
