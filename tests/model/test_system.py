"""A `System` derives its coefficients and species, refuses bad input, and is stored as data."""

import json
import pickle

import numpy as np
import pytest
import systems

from apm_fem import InputError, System
from apm_fem.model.system import system_from_data, system_to_data
from apm_fem.model.system_model import States

HOPS = {"a": (1, 1, 1, 1), "b": (2, 0, 1, 0)}


def test_coefficients_follow_from_the_hops():
    system = System({"a": (3, 2, 1, 0.5), "b": (0, 0, 0, 0)})
    assert system.velocities.tolist() == [[2, 1.5], [0, 0]]
    assert system.diffusion_tensors[0].tolist() == [[2, 0], [0, 1.25]]
    assert States.of(system).directions.tolist() == [[0.8, 0.6], [0, 0]]
    oblique = System({"a": (0, 2, 0, 0, 0, 0), "b": [0.1] * 6})
    assert oblique.velocities == pytest.approx(np.array([[1, 3**0.5], [0, 0]]), rel=1e-14, abs=0)
    assert oblique.diffusion_tensors[0] == pytest.approx(np.array([[1, 3**0.5], [3**0.5, 3]]) / 4)


def test_species():
    assert System(HOPS).species == (("a",), ("b",))
    assert systems.resting().species == (("right", "left", "rest"),)
    for system in systems.two_species(), systems.two_species_equations():
        assert system.species == (("A+", "A-"), ("B+", "B-"))

    def exchange(rho):
        flow = rho["a"] * rho["b"] - rho["c"] * rho["d"]
        return {"a": -flow, "b": -flow, "c": flow, "d": flow}

    system = System(dict.fromkeys("abcde", HOPS["a"]), reaction=exchange)
    assert system.species == (tuple("abcd"), ("e",))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"hops": {"a": HOPS["a"]}}, "2 to 128 states"),
        ({"hops": HOPS | {"c": (1, 1, 1)}}, "state c has 3 hop rates"),
        ({"hops": HOPS | {"c": [1] * 6}}, "c has 6 hop rates, and a has 4"),
        ({"hops": HOPS | {"c": (1, -0.1, 1, 1)}}, r"state c has the hop rates \[1.0, -0.1"),
        ({"hops": HOPS | {"c": (1, np.nan, 1, 1)}}, "state c .* finite"),
        ({"hops": HOPS | {"c": "fast"}}, "hop rates of c"),
        ({"hops": HOPS | {3: HOPS["a"]}}, "must be text"),
        ({"flips": {("a", "x"): 1}}, "from a to x .* no state 'x'. The states are a, b"),
        ({"flips": {("a", "a"): 1}}, "changes nothing"),
        ({"flips": {"ab": 1}}, "must be a pair"),
        ({"flips": {("a", "b"): -1}}, "from a to b has the rate -1"),
        ({"flips": {("a", "b"): "fast"}}, "from a to b cannot be compiled"),
        ({"flips": {("b", "a"): lambda n: n["A"]}}, "from b to a .* no state 'A'"),
        ({"flips": {("a", "b"): lambda n: 5 - n["b"]}}, "rate -1 on a site with a = 1, b = 6"),
        ({"flips": {("a", "b"): lambda n: 1 / n["b"]}}, "from a to b .*b = 0"),
        ({"flips": {("a", "b"): lambda n: np.random.default_rng().random()}}, "from a to b"),
        ({"flips": {("a", "b"): lambda n: 1 if np.isscalar(n["a"]) else 2}}, "from a to b"),
        ({"flips": lambda rho: rho}, "reaction="),
        ({"flips": {}, "reaction": lambda rho: {}}, "either flips or a reaction"),
        ({"reaction": lambda rho: {"a": -rho["a"], "b": 0.999 * rho["a"]}}, "not conserve mass"),
        ({"reaction": lambda rho: {"a": -rho["a"], "B": rho["a"]}}, "no state 'B'"),
        ({"reaction": lambda rho: [0, 0]}, "must return a dict"),
    ],
)
def test_bad_input_is_named(given, message):
    with pytest.raises(InputError, match=message):
        System(**{"hops": HOPS} | given)


@pytest.mark.parametrize("make", [systems.resting, systems.two_species_equations])
def test_stored_as_data(make):
    system = make()
    data = json.loads(json.dumps(system_to_data(system)))
    for restored in system_from_data(data), pickle.loads(pickle.dumps(system)):
        assert (restored, restored.species, hash(restored)) == (
            system,
            system.species,
            hash(system),
        )
    assert system != systems.resting(wake=0.6)
    for key in data:
        for damaged in (
            {name: data[name] for name in data if name != key},
            data | {key: [[0, 9, 1]]},
        ):
            with pytest.raises(InputError):
                system_from_data(damaged)
