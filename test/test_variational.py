import numpy as np
import pytest
import scipy.special
from sklearn.mixture import BayesianGaussianMixture

from ugmm_ros.noise.mixture import Mixture
from ugmm_ros.noise.variational import Belief, Samples, digamma, elbo, fit, revive

TRUE = Mixture(np.array([0.7, 0.3]), np.array([0.0, 0.5]), np.array([0.05, 0.15]))
THREE_MODES = Mixture(np.array([0.5, 0.3, 0.2]), np.array([0, -2.0, 1]), np.array([0.05, 0.3, 0.2]))
ONES = np.ones((1, 3))
PRIOR = Belief(ONES, ONES, 0 * ONES, 2 * ONES, 0.01 * ONES)
START = PRIOR.after(100 * ONES, np.array([[-0.1, 0.1, 0.5]]), 0.01 * ONES)


def noisy(seed, count, blur, mixture=TRUE):
    rng = np.random.default_rng(seed)
    phi = rng.uniform(0, blur, count) ** 2
    residual = rng.normal(mixture.sample(rng, count), np.sqrt(phi))
    return Samples(np.zeros(count, int), residual, phi, np.ones(count))


def mixture_of(belief):
    return Mixture(*(values[0] for values in vars(belief.expectation()).values()))


def test_digamma_equals_scipys():
    x = np.geomspace(1e-3, 1e7, 200)
    np.testing.assert_allclose(digamma(x), scipy.special.digamma(x), rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("blur", [0.0, 0.1, 1.0])
@pytest.mark.parametrize("seed", range(3))
def test_the_elbo_never_falls(seed, blur):
    samples, belief, bounds = noisy(seed, 500, blur), START, []
    samples.weight[:] = np.random.default_rng(seed).uniform(0.1, 1, 500)
    for _ in range(60):
        belief = fit(samples, PRIOR, belief, 1)
        bounds.append(elbo(samples, PRIOR, belief)[0])
    assert np.diff(bounds).min() > -1e-8
    assert bounds[-1] > bounds[0]


def test_with_no_uncertainty_it_agrees_with_scikit_learn():
    samples = noisy(0, 2000, 0.0, THREE_MODES)
    theirs = BayesianGaussianMixture(
        n_components=3,
        weight_concentration_prior_type="dirichlet_distribution",
        weight_concentration_prior=1.0,
        mean_precision_prior=1.0,
        mean_prior=[0.0],
        degrees_of_freedom_prior=2.0,
        covariance_prior=[[0.01]],
        reg_covar=0.0,
        tol=1e-10,
        max_iter=5000,
        random_state=0,
    ).fit(samples.residual[:, None])
    start = PRIOR.after(100 * ONES, np.array([[-1.0, 0, 1]]), 0.1 * ONES)
    ours, order = mixture_of(fit(samples, PRIOR, start, 300)), theirs.weights_.argsort()
    mine = ours.weights.argsort()
    np.testing.assert_allclose(ours.weights[mine], theirs.weights_[order], atol=1e-5)
    np.testing.assert_allclose(ours.means[mine], theirs.means_[order, 0], atol=1e-5)
    np.testing.assert_allclose(ours.sigmas[mine] ** 2, theirs.covariances_[order, 0, 0], atol=1e-6)


def test_knowing_the_uncertainty_recovers_the_mixture_better():
    samples = noisy(1, 3000, 0.25)
    blind = Samples(samples.group, samples.residual, 0 * samples.uncertainty, samples.weight)
    aware, unaware = (mixture_of(fit(s, PRIOR, START, 100)) for s in (samples, blind))
    assert TRUE.kl_divergence(aware) < 0.02
    assert TRUE.kl_divergence(unaware) > 0.1


def test_groups_are_fitted_as_if_alone():
    first, second = noisy(2, 300, 0.1), noisy(3, 200, 0.2)
    alone = fit(second, PRIOR, START, 10)
    second.group[:] = 1
    together = fit(Samples.concatenate([first, second]), PRIOR[[0, 0]], START[[0, 0]], 10)
    np.testing.assert_allclose(together.m[1], alone.m[0])


def test_a_dead_component_is_revived_for_a_third_mode():
    samples = noisy(4, 2000, 0.0, THREE_MODES)
    start = PRIOR.after(np.array([[100, 100, 0.0]]), 0 * ONES, np.array([[0.003, 3, 0]]))
    stuck = fit(samples, PRIOR, start, 20)
    assert THREE_MODES.kl_divergence(mixture_of(stuck)) > 0.2
    assert THREE_MODES.kl_divergence(mixture_of(revive(samples, PRIOR, stuck, 20))) < 0.03


def test_the_divergence_of_two_gaussians_has_its_closed_form():
    one, other = (Mixture(np.ones(1), np.array([m]), np.array([s])) for m, s in ((0, 1), (1, 2)))
    assert one.kl_divergence(other) == pytest.approx(np.log(2) + 2 / 8 - 0.5)
