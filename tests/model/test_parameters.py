import numpy as np
import pytest

from apm_fem import InputError, Model
from apm_fem.model.parameters import magnetisations, ordered_densities, polarisation
from apm_fem.theory.homogeneous import liquid_magnetisation
from apm_fem.theory.step_limit import largest_step


@pytest.mark.parametrize("q", [3, 4, 6, 7])
def test_transport_coefficients_are_the_moments_of_the_hops(q):
    model = Model(q, 0.6, 1.3, D=0.7)
    rates = 0.7 * (1 + (q * np.eye(q) - 1) / (q - 1) * 1.3)
    hops = np.exp(2j * np.pi * np.arange(q) / q).view(float).reshape(q, 2)
    assert model.velocities == pytest.approx(rates @ hops)
    assert model.diffusion_tensors == pytest.approx(
        np.einsum("sp,pi,pj->sij", rates, hops, hops) / 2
    )


def test_two_states_are_the_active_ising_model():
    model = Model(2, 0.6, 0.4, D=0.7)
    assert model.velocities == pytest.approx(np.array([[0.56, 0], [-0.56, 0]]))
    assert model.diffusion_tensors == pytest.approx(0.7 * np.array([np.eye(2)] * 2))


def test_flip_term_is_the_papers_formula():
    q, beta, J, r, gamma = 5, 0.6, 1.2, 0.7, 1.9
    rho = np.random.default_rng(0).uniform(0.1, 1, q)
    alpha, total = (q * beta * J) ** 2 * (1 - 2 * beta * J / 3) / 2, rho.sum()
    expected = [
        sum(
            (q * beta * J * (a + b) / total - 1 - r / total - alpha * (a - b) ** 2 / total**2)
            * (a - b)
            for b in rho
        )
        for a in rho
    ]
    model = Model(q, beta, 1.0, J=J, r=r, gamma=gamma)
    assert model.flip_term(rho) == pytest.approx(gamma * np.array(expected))


@pytest.mark.parametrize("law", ["paper", "exponential"])
def test_jacobian_is_the_difference_quotient(law):
    model, rho = (
        Model(5, 0.6, 1.0, r=0.7, flip_law=law),
        np.random.default_rng(0).uniform(0.1, 1, 5),
    )
    ahead, behind = (model.flip_term(rho + sign * 1e-6 * np.eye(5)) for sign in (1, -1))
    assert model.flip_jacobian(rho) == pytest.approx((ahead - behind).T / 2e-6, abs=1e-8)


def test_continuum_is_the_papers_rescaled_equation():
    n, beta, epsilon, D, gamma = 12, 0.5, 0.3, 1.7, 2.3
    model = Model.continuum(n, beta, epsilon, D=D, gamma=gamma)
    per_angle = np.random.default_rng(1).uniform(0.1, 0.5, n)
    a, b, rho = per_angle[:, None], per_angle[None, :], 2 * np.pi * per_angle.mean()
    alpha = (2 * np.pi * beta) ** 2 * (1 - 2 * beta / 3) / 2
    K = 2 * np.pi * beta * (a + b) / rho - 1 - 1 / rho - alpha * (a - b) ** 2 / rho**2
    flips = model.flip_term(2 * np.pi * per_angle / n) * n / (2 * np.pi)
    assert flips == pytest.approx(gamma * (K * (a - b)).mean(axis=1))
    assert model.speed == pytest.approx(D * epsilon)
    assert model.diffusion_tensors[0] == pytest.approx(D / 4 * np.diag([1 + epsilon, 1 - epsilon]))


def test_order_parameters_of_an_ordered_state():
    densities = ordered_densities(4, 2.0, 0.6, state=2)
    assert magnetisations(densities) == pytest.approx([-0.2, 0.6, -0.2, -0.2])
    assert polarisation(densities) == pytest.approx([0, 0.3])


@pytest.mark.parametrize(
    ("q", "beta", "density", "limit"),
    [
        (4, 0.75, 2.5, 0.387114),
        (4, 1.0, 5, 0.135959),
        (6, 0.65, 2.1, 0.328740),
        (6, 0.9, 5, 0.085174),
    ],
)
def test_step_limit_is_where_the_homogeneous_iteration_turns_unstable(q, beta, density, limit):
    model = Model(q, beta, 0.5)
    assert largest_step(model, density) == pytest.approx(limit, abs=1e-6)
    M = liquid_magnetisation(model, density)
    for factor, converges in [(0.98, True), (1.02, False)]:
        m = M * density + 1e-6
        for _ in range(100):
            majority, minority = ordered_densities(q, density, m)[:2]
            m /= 1 - factor * limit * q * model.coupling(majority, minority, density)
        assert (abs(m - M * density) < 1e-6) == converges


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((4, 0.75, 3.01), r"\[0, 3\]"),
        ((4, 1.5, 1), "3/2"),
        ((1, 0.5, 0), "2 or more"),
        ((4, np.nan, 0), "beta"),
    ],
)
def test_impossible_parameters_are_named(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Model(*arguments)


def test_rounding_does_not_put_epsilon_out_of_range_and_a_refusal_shows_every_digit():
    assert Model(4, 0.75, np.arange(0.1, 3.05, 0.1)[-1]).epsilon == 3
    assert Model(4, 0.75, 0.3 - 0.1 * 3).epsilon == 0
    assert Model.continuum(8, 0.5, 1 + 2e-16).epsilon == 7
    with pytest.raises(InputError, match=r"3\.00000001 "):
        Model(4, 0.75, 3.00000001)


def test_numpy_scalars_count_as_pythons_numbers():
    narrow = Model(np.int8(100), np.float32(0.75), np.float32(0.5), D=np.int8(3))
    assert narrow == Model(100, 0.75, 0.5, D=3)
    assert narrow.speed == 100 * 3 * 0.5 / 99


def test_continuum_passes_on_every_other_parameter():
    others = {"J": 1.1, "r": 0.3, "flip_law": "sinh", "flip_rule": "ising", "velocity": 2.0}
    for more in ({"field": (0.1, 0, 0, 0), "max_occupancy": 5}, {"repulsion": 0.2}):
        expected = Model(4, 0.5, 1.5, D=0.25, gamma=0.25, **others, **more)
        assert Model.continuum(4, 0.5, 0.5, **others, **more) == expected
