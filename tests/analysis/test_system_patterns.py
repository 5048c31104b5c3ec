import numpy as np
import pytest
import systems

from apm_fem import System
from apm_fem.analysis.grid import Grid, GridBlock
from apm_fem.analysis.observables import bulk_observables
from apm_fem.analysis.order import species_names
from apm_fem.analysis.pattern import LatticeViewer, find_pattern
from apm_fem.domain.lattice import Lattice
from apm_fem.launch.communicators import SerialCommunicator
from apm_fem.model.system_model import States

RIGHT, LEFT = systems.drifting(0.5)
TWO, RESTING = States.of(systems.two_species()), States.of(systems.resting())
ONE_WAY = States.of(System({"go": RIGHT, "stop": [1] * 4}, {("go", "stop"): 1}))
TORUS, CHANNEL = (Lattice(40, 40, False, False, walls).nodes for walls in (None, "y"))


def bump(x, centre=10):
    return 3 * np.exp(-(((x - centre) / 4) ** 2))


def pattern_of(states, densities, nodes=TORUS):
    grid = Grid.covering(nodes)
    x, y = grid.points().T
    values = np.column_stack([one + 0 * x for one in densities(x, y)])
    found = find_pattern(GridBlock(grid), values, states=states)
    return found.name, found.state and states.names[found.state - 1]


@pytest.mark.parametrize("nodes", [TORUS, CHANNEL])
@pytest.mark.parametrize(
    ("states", "densities", "expected"),
    [
        (TWO, lambda x, y: [3, 3, 1, 1], ("gas", None)),
        (TWO, lambda x, y: [2, 1, 1, 2.1], ("liquid", "B-")),
        (TWO, lambda x, y: [2, 1, 0, 0], ("liquid", "A+")),
        (TWO, lambda x, y: [1, 1, 1 + bump(x), 1], ("band", "B+")),
        (TWO, lambda x, y: [1, 1 + 2 * bump(x), 1, 1 + bump(x)], ("band", "A-")),
        (TWO, lambda x, y: [1 + 1.2 * bump(x), 1, 1, 1 + bump(x, 30)], ("other", "A+")),
        (TWO, lambda x, y: [1, 1, 1, 1 + bump(y, 20)], ("lane", "B-")),
        (RESTING, lambda x, y: [1, 1, 20], ("gas", None)),
        (RESTING, lambda x, y: [0.1, 0.5, 20], ("liquid", "left")),
        (RESTING, lambda x, y: [1, 1, 1 + bump(x)], ("other", None)),
        (ONE_WAY, lambda x, y: [5, 1], ("other", None)),
    ],
)
def test_patterns_follow_from_the_headings(nodes, states, densities, expected):
    assert pattern_of(states, densities, nodes) == expected


def test_a_few_particles_of_a_species_are_not_ordered_by_chance():
    generator, viewer = np.random.default_rng(0), LatticeViewer(TORUS, 3200, TWO)

    def names(means):
        samples = generator.poisson(means, (20, TORUS.count, 4))
        return {viewer.pattern(1.0 * counts, with_axes=False).name for counts in samples}

    assert names([1, 1, 0.003, 0.003]) == {"gas"}
    assert names([1, 1, 0.05, 0.003]) == {"liquid"}


def test_a_row_has_each_state_and_each_species():
    row = bulk_observables(np.array([[3.0, 1, 0, 2]]), np.array([10.0]), SerialCommunicator(), TWO)
    assert [row[f"rho[{name}]"] for name in TWO.names] == [3, 1, 0, 2]
    assert (row["mass[A]"], row["polarisation_x[A]"], row["polarisation[A]"]) == (40, 0.5, 0.5)
    assert (row["mass[B]"], row["polarisation_x[B]"], row["polarisation[B]"]) == (20, -1, 1)
    assert row["polarisation_x"] == 0 and "m_1" not in row


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["red up", "red down", "B_1", "B_2"], ["red", "B"]),
        (["run", "rest", "B+", "B-"], ["1", "2"]),
        (["s1", "s2", "s3", "s4"], ["1", "2"]),
    ],
)
def test_species_are_named_after_their_states(names, expected):
    system = System(dict.fromkeys(names, RIGHT), {tuple(names[:2]): 1, tuple(names[2:]): 1})
    assert species_names(States.of(system)) == expected
