from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chisquare
from support import orders

from apm_fem import InputError
from apm_fem.domain.disorder import disorder
from apm_fem.domain.interpolation import on_grid, resampled
from apm_fem.domain.lattice import Lattice
from apm_fem.domain.meshes.box import Box
from apm_fem.domain.nodes import Nodes
from apm_fem.domain.region import Region
from apm_fem.domain.user_values import from_function, read_field

TORI = [
    Region([[12, 0], [0, 9]]),
    Region([[12.4, 0], [0, 7.7]]),
    Box("rhombus", 12, 6).region,
    Box("rhombus", 11, 6, gluing="plain").region,
    Region([[9.1, 4.3], [-2.2, 8.6]]),
]


def field_from(points, values, nodes, form="%.18e"):
    header = "X y " + " ".join(f"H_{s + 1}" for s in range(values.shape[1]))
    np.savetxt("field.txt", np.c_[points, values], form, header=header)
    return read_field(Path("field.txt"), values.shape[1], nodes)


@pytest.mark.parametrize(
    ("lattice", "shape"),
    [(Lattice(16, 16), "square"), (Lattice(16, 16, triangular=True, shifted=True), "rhombus")],
)
def test_opposite_fields_in_two_halves_do_not_overshoot(lattice, shape):
    points, nodes = lattice.nodes.positions, Nodes.on(Box(shape, 16, 22).mesh(), 2)
    step = np.where(points[:, 0] % 16 < 8, 0.2, -0.2)
    field = field_from(points, np.c_[step, 0 * step], nodes)
    x = nodes.positions[:, 0] % 16
    assert np.abs(field).max() <= 0.2 + 1e-15
    assert field[(x > 1) & (x < 6.5), 0] == pytest.approx(0.2, abs=1e-14)
    assert field[(x > 9) & (x < 14.5), 0] == pytest.approx(-0.2, abs=1e-14)
    assert np.array_equal(field_from(points, np.c_[step, -step], lattice.nodes)[:, 0], step)


def test_nodes_printed_with_five_digits_are_recognised():
    nodes = Nodes.on(Box("rectangle", 200 / 1.3, 250, Ly=2.1, unstructured=True).mesh())
    values = np.random.default_rng(0).integers(-9, 9, (nodes.count, 2))
    assert np.array_equal(field_from(nodes.positions, values, nodes, "%.5g"), values)


def test_field_table_for_another_q_is_refused():
    Path("f.csv").write_text("x,y,H_1,H_2,H_3\n0,0,1,2,3\n")
    with pytest.raises(InputError, match="only x, y, H_1, H_2 are expected"):
        read_field(Path("f.csv"), 2, Lattice(1, 1).nodes)


@given(seed=st.integers(0, 99), block=st.integers(1, 7), levels=st.integers(2, 4))
def test_patchwork_stays_within_the_values_around_each_cell(seed, block, levels):
    rng = np.random.default_rng(seed)
    grid = np.kron(rng.choice(10.0 ** rng.uniform(-6, 1, levels), (4, 3)), np.ones((block, block)))
    at = rng.uniform(-30, 30, (2, 2000))
    i, j = np.floor(at).astype(int)
    rows, columns = grid.shape
    around = [grid[(i + a) % rows, (j + b) % columns] for a in (0, 1) for b in (0, 1)]
    values = on_grid(grid[..., None], at)[:, 0]
    assert np.all((values >= np.min(around, axis=0)) & (values <= np.max(around, axis=0)))


@pytest.mark.parametrize(
    "wave",
    [
        lambda X, Y: np.cos(X + 0.3) * np.sin(Y + 0.1) + 0.4 * np.sin(X - Y),
        lambda X, Y: 1 + np.cos(X + 0.3) + 0 * Y,
        lambda X, Y: np.exp(np.sin(X + 1) + np.cos(Y + 2)),
        lambda X, Y: (1 - np.cos(X + Y + 0.2)) ** 2,
    ],
)
def test_smooth_grids_keep_the_sixth_order_at_their_extremes_and_zeros(wave):
    at = np.random.default_rng(1).random((2, 20000))

    def error(count):
        grid = wave(*np.indices((count, count)) * 2 * np.pi / count)
        return np.abs(on_grid(grid[..., None], at * count)[:, 0] - wave(*2 * np.pi * at)).max()

    assert orders([error(32), error(64)]) == pytest.approx(6, abs=0.3)


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_resampling_cuts_off_an_edge_and_leaves_a_wave_alone(degree):
    nodes = Nodes.on(Box("square", 16, 12, unstructured=True).mesh(), degree)
    x, y = nodes.positions.T
    values = np.c_[np.where(np.hypot(x - 8, y - 8) < 5, 4, 0.01), 2 + np.cos(np.pi * x / 8 + 1)]
    points = np.random.default_rng(0).uniform(0, 16, (5000, 2))
    plain, result = nodes.interpolation(points) @ values, resampled(nodes, values, points)
    assert (plain[:, 0].min() < 0) == (degree > 1)
    assert (result[:, 0].min(), result[:, 0].max()) == pytest.approx((0.01, 4), abs=1e-12)
    assert result[:, 1] == pytest.approx(plain[:, 1], abs=1e-13)


def test_functions_may_be_written_for_arrays_or_for_one_point():
    points = np.array([[1.0, 2], [9, 3], [4, 5]])
    expected = [[1, 0], [-3, 0], [1, 0]]
    for field in (lambda x, y: [np.where(x < 8, 1, -y), 0], lambda x, y: (1 if x < 8 else -y, 0)):
        assert from_function(field, "field", 2, points).tolist() == expected


@pytest.mark.parametrize(
    ("field", "cause"),
    [
        (lambda x, y: x, "must return 2"),
        (lambda x, y: [x, 1j * y], "must return 2 real"),
        (lambda x, y: None, "must return 2"),
        (lambda x, y: [np.where(x > 5, np.inf, 0), 0], r"not finite at \(9, 3\)"),
    ],
)
def test_faulty_functions_are_refused(field, cause):
    with pytest.raises(InputError, match=r"field\(x, y\).*" + cause):
        from_function(field, "field", 2, np.array([[1.0, 2], [9, 3], [4, 5]]))


@pytest.mark.parametrize("region", TORI, ids=str)
def test_disorder_is_the_same_in_every_image_and_basis_despite_rounding(region):
    rng = np.random.default_rng(0)
    points = np.vstack([np.indices((30, 30)).reshape(2, -1).T / 2, rng.uniform(0, 12, (300, 2))])
    images = points + rng.integers(-50, 50, points.shape) @ region.periods
    images += rng.uniform(-1e-7, 1e-7, points.shape)
    respanned = Region(np.array([[1, 1], [-1, -2]]) @ region.periods)
    field = disorder(0.3, 6, 5, region, points)
    assert np.array_equal(np.sort(field), np.tile([0, 0, 0, 0, 0, 0.3], (len(points), 1)))
    assert np.array_equal(disorder(0.3, 6, 5, respanned, images[::-1])[::-1], field)


@pytest.mark.parametrize("gluing", [None, "shifted", "plain"])
def test_sites_and_nodes_see_one_disorder(gluing):
    lattice = Lattice(12, 12, triangular=bool(gluing), shifted=gluing == "shifted")
    nodes = Nodes.on(Box("rhombus" if gluing else "square", 12, 12, gluing=gluing).mesh(), 2)
    on_sites, on_nodes = (disorder(1, 4, 2, n.region, n.positions) for n in (lattice.nodes, nodes))
    at_sites = nodes.interpolation(lattice.nodes.positions) @ on_nodes
    assert at_sites == pytest.approx(on_sites, abs=1e-8)


def test_disorder_is_constant_on_a_square_and_independent_between_squares_and_seeds():
    corners, region = np.indices((100, 100)).reshape(2, -1).T, Region([[100, 0], [0, 100]])

    def states(seed, offset):
        return disorder(1, 4, seed, region, corners + np.array(offset)).argmax(axis=1)

    def independence(other):
        return chisquare(np.bincount(4 * states(0, [0, 0]) + other, minlength=16)).pvalue

    assert np.array_equal(states(0, [0, 0]), states(0, [0.999, 0.999]))
    assert independence(states(0, [0.5, 0.5])) < 1e-9
    for other in (states(0, [1, 0]), states(0, [0, 1]), states(0, [1, -1]), states(1, [0, 0])):
        assert independence(other) > 1e-3
