import numpy as np
import pytest

from apm_fem import InputError, Model
from apm_fem.domain.initial_states import Droplet, named_state
from apm_fem.domain.lattice import Lattice
from apm_fem.domain.meshes.box import Box
from apm_fem.domain.nodes import Nodes
from apm_fem.domain.region import Region

MODEL = Model(4, 0.75, 1)
SITES = Lattice(30, 30).nodes
INSIDE = np.hypot(*(SITES.positions - 15).T) <= 10


@pytest.mark.parametrize("gluing", ["shifted", "plain"])
@pytest.mark.parametrize(("density", "reached"), [(12, 12), (4, 10)])
def test_droplet_converts_and_adds_the_mass_of_a_disc(gluing, density, reached):
    nodes, flock = (
        Nodes.on(Box("rhombus", 30, 60, gluing=gluing).mesh(), 2),
        np.array([7.0, 1, 1, 1]),
    )
    result = Droplet(2, 9, density).in_densities(np.tile(flock, (nodes.count, 1)), MODEL, nodes)
    droplet = np.array([0, reached, 0, 0])
    assert nodes.weights @ (result - flock) == pytest.approx(81 * np.pi * (droplet - flock), 1e-3)
    assert result[result[:, 1].argmax()] == pytest.approx(droplet, abs=2e-3)
    assert result.min() >= 0


def test_droplet_in_counts_keeps_every_particle_and_adds_evenly():
    counts = np.random.default_rng(0).poisson([7, 1, 1, 1], (900, 4)).astype(np.int32)
    first, again, other = (
        Droplet(3, 10, 14).in_counts(counts, MODEL, SITES, key) for key in [(1, 0), (1, 0), (1, 1)]
    )
    assert np.array_equal(first, again) and not np.array_equal(first, other)
    assert np.array_equal(first[~INSIDE], counts[~INSIDE])
    assert first[INSIDE].sum(axis=0).tolist() == [0, 0, 14 * INSIDE.sum(), 0]
    added = (first - counts)[INSIDE].sum(axis=1)
    assert added.min() >= 0
    assert added.var() == pytest.approx(added.mean(), rel=0.25)  # as Poisson's
    thin = Droplet(3, 10, 1).in_counts(counts, MODEL, SITES, (1, 0))
    assert np.array_equal(thin.sum(axis=1), counts.sum(axis=1))


def test_droplet_in_counts_respects_a_hard_core():
    model = Model(4, 0.75, 1, max_occupancy=3)
    counts = np.random.default_rng(0).integers(0, 2, (900, 4)) * [1, 1, 1, 0]
    totals = Droplet(3, 10, 2.9).in_counts(counts, model, SITES, (1, 0)).sum(axis=1)
    assert (totals.max(), totals[INSIDE].sum()) == (3, round(2.9 * INSIDE.sum()))
    with pytest.raises(InputError, match="max_occupancy"):
        Droplet(3, 10, 3.1).check(model, SITES.region)


@pytest.mark.parametrize(
    ("droplet", "cause"),
    [
        (Droplet(1, 2.6, 1), "does not fit.*below 2.5,"),  # The difference of the periods is short.
        (Droplet(1, 0, 1), "does not fit"),
        (Droplet(5, 1, 1), "states are 1 to 4"),
        (Droplet(1, 1, -1), "above 0"),
    ],
)
def test_impossible_droplets_are_refused(droplet, cause):
    with pytest.raises(InputError, match=cause):
        droplet.check(MODEL, Region([[30, 0], [27, 4]]))


@pytest.mark.parametrize("name", ["band", "lane", "bubble", "droplet"])
@pytest.mark.parametrize("rows", [30, 6])
@pytest.mark.parametrize("density", [1.0, 2.0, 2.97])
def test_named_starts_stay_below_a_hard_core(name, rows, density):
    model, sites = Model(4, 0.75, 1, max_occupancy=3), Lattice(30, rows).nodes
    start = named_state(name, model, density, 1, sites.region, sites.positions, 0.8)
    total = start.sum(axis=1) * density / start.sum(axis=1).mean()
    assert density + 0.05 * min(density, 3 - density) < total.max() < 3
    assert start.min() >= 0
