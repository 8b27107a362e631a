import numpy as np
import pytest

from ugmm_ros.noise.max_sum import MaxSumMixture
from ugmm_ros.noise.mixture import Mixture

MIXTURE = Mixture(np.array([0.6, 0.3, 0.1]), np.array([0, 0.3, -0.5]), np.array([0.05, 0.15, 1.0]))
R = np.random.default_rng(0).uniform(-1.5, 1.5, 400)
STEP = 1e-6


@pytest.fixture
def factor():
    parameters = (MIXTURE.weights, MIXTURE.means, MIXTURE.sigmas**2)
    return MaxSumMixture(*(np.repeat(p[:, None], len(R), axis=1) for p in parameters))


def slope(function):
    return (np.array(function(R + STEP)) - np.array(function(R - STEP))) / (2 * STEP)


def rho(r):
    """The paper's formula."""
    s = MIXTURE.weights / MIXTURE.sigmas
    z = (r[:, None] - MIXTURE.means) / MIXTURE.sigmas
    first = z[np.arange(len(r)), (s * np.exp(-(z**2) / 2)).argmax(axis=1)]
    total = (s * np.exp((first[:, None] ** 2 - z**2) / 2)).sum(axis=1)
    return np.array([first, np.sqrt(-2 * np.log(total / (3 * s.max() + 10)))])


def test_the_cost_and_its_normal_equations_are_those_of_the_papers_rho(factor):
    cost, jacobian = factor.cost(R), slope(rho)
    assert np.ptp(cost.value - (rho(R) ** 2).sum(axis=0) / 2) < 1e-9
    np.testing.assert_allclose(cost.gradient, (jacobian * rho(R)).sum(axis=0), atol=1e-6)
    np.testing.assert_allclose(cost.curvature, (jacobian**2).sum(axis=0), atol=1e-5)


def test_the_cost_is_the_negative_log_likelihood(factor):
    np.testing.assert_allclose(factor.cost(R).value, -MIXTURE.log_pdf(R))


def test_the_jacobians_match_finite_differences(factor):
    cost = factor.cost
    np.testing.assert_allclose(cost(R).gradient, slope(lambda r: cost(r).value), atol=1e-6)
    curvature = slope(lambda r: cost(r).gradient)
    np.testing.assert_allclose(cost(R, -np.inf).curvature, curvature, atol=1e-4)
    kept = np.maximum(curvature, 0.1 * cost(R).curvature)
    np.testing.assert_allclose(cost(R, 0.1).curvature, kept, atol=1e-4)
    assert curvature.min() < 0


def test_a_wild_residual_stays_finite(factor):
    assert np.isfinite(factor.cost(R * 1e6)).all()
