"""The literal method against the paper's formulas, written out and solved by brute force."""

import numpy as np
import pytest
from runs import CONFIG
from scipy import special, stats

import ugmm_ros as ugmm
from ugmm_ros.estimation import batch
from ugmm_ros.estimation.smoothing.batch_graph import carried_part
from ugmm_ros.noise.variational import Belief, Samples, fit
from ugmm_ros.simulation.paper import ODOMETRY_SIGMA_M, paper_problem


def test_one_e_step_and_one_m_step_are_the_papers():
    r, phi = np.array([-0.2, 0.05, 0.1, 0.45, 0.9]), np.array([0.01, 0.002, 0.04, 0.02, 0.09])
    alpha, beta, m, nu, w = np.array([[4, 2], [3, 1.5], [0, 0.4], [5, 3], [20, 4]])
    alpha_0, beta_0, m_0, nu_0, w_0 = 1.0, 0.5, 0.1, 2.0, 10.0
    log_rho, (tau, psi) = np.empty((5, 2)), np.empty((2, 5, 2))
    eta = np.linspace(-3, 4, 14001)
    for n, k in np.ndindex(5, 2):
        psi[n, k] = phi[n] / (1 + phi[n] * nu[k] * w[k])
        tau[n, k] = psi[n, k] * (r[n] / phi[n] + nu[k] * w[k] * m[k])
        log_q = stats.norm.logpdf(eta, tau[n, k], psi[n, k] ** 0.5)
        log_precision = special.digamma(nu[k] / 2) + np.log(2 * w[k])
        squares = 1 / beta[k] + nu[k] * w[k] * (eta - m[k]) ** 2
        terms = (
            stats.norm.logpdf(r[n], eta, phi[n] ** 0.5)
            + (log_precision - np.log(2 * np.pi) - squares) / 2
            + special.digamma(alpha[k])
            - special.digamma(alpha.sum())
            - log_q
        )
        log_rho[n, k] = np.average(terms, weights=np.exp(log_q))
    gamma = special.softmax(log_rho, axis=1)
    count = gamma.sum(axis=0)
    mean = (gamma * tau).sum(axis=0) / count
    spread = (gamma * ((tau - mean) ** 2 + psi)).sum(axis=0)
    expected = [
        alpha_0 + count,
        beta_0 + count,
        (beta_0 * m_0 + count * mean) / (beta_0 + count),
        nu_0 + count,
        1 / w_0 + spread + beta_0 * count / (beta_0 + count) * (mean - m_0) ** 2,
    ]

    prior = Belief(*(np.full((1, 2), x) for x in (alpha_0, beta_0, m_0, nu_0, 1 / w_0)))
    start = Belief(*(x[None] for x in (alpha, beta, m, nu, 1 / w)))
    found = fit(Samples(np.zeros(5, int), r, phi, np.ones(5)), prior, start, 1)
    np.testing.assert_allclose(np.vstack([*vars(found).values()]), expected, rtol=1e-8)


@pytest.mark.parametrize("method", ["gauss", "cgmm", "ugmm"])
def test_the_track_on_a_line_is_the_best_of_all_on_a_grid(method, monkeypatch):
    problem = paper_problem(1, 0, steps=14)
    changes = {**problem.parameters, "noise.method": method}
    settings = ugmm.read_settings(CONFIG / "paper.yaml").updated(changes)
    kept, publish = [], batch.track  # what is published also spans the other hypotheses
    monkeypatch.setattr(batch, "track", lambda *args: kept.append(args[-1]) or publish(*args))
    solution = ugmm.solve_batch(problem.recording, problem.anchors, settings)
    noise, track = solution.noise_model.mixtures[1, 2], solution.trajectory
    uwb, reckoned = problem.recording.uwb, problem.recording.odometry.position[:, 0]
    used = np.isclose(uwb.t[:, None], solution.residuals.t, rtol=0, atol=1e-3).any(axis=1)
    reckoned = (problem.truth.position[0, 0] + reckoned)[: len(track)]
    assert used.sum() >= 12

    def measured(row, x):  # the anchors are at -10 and 10, so a TDOA is -2 x
        density = stats.norm.pdf((uwb.value[row] + 2 * x)[..., None], noise.means, noise.sigmas)
        return -np.log(density @ noise.weights) * used[row]

    # Every track within 30 cm of dead reckoning, by dynamic programming.
    grid, choices = np.linspace(-0.3, 0.3, 1201), []
    moved = (grid[:, None] - grid) ** 2 / (2 * ODOMETRY_SIGMA_M**2)
    cost = grid**2 / (2 * 1e-3**2) + measured(0, reckoned[0] + grid)
    for row in range(1, len(track)):
        choices.append((cost + moved).argmin(axis=1))
        cost = (cost + moved).min(axis=1) + measured(row, reckoned[row] + grid)
    best = [cost.argmin()]
    for choice in reversed(choices):
        best.insert(0, choice[best[0]])
    x = reckoned + grid[best]
    assert np.abs(grid[best]).max() > 0.01
    np.testing.assert_allclose(track.position[:, 0], x, atol=2e-3)

    rows, h = np.arange(len(x)), 1e-4
    curvature = (measured(rows, x + h) - 2 * measured(rows, x) + measured(rows, x - h)) / h**2
    steps = np.diff(np.eye(len(x)), axis=0) / ODOMETRY_SIGMA_M
    hessian = steps.T @ steps + np.diag(np.maximum(curvature, 0) + 1e6 * (rows == 0))
    sigmas = np.sqrt(np.linalg.inv(hessian).diagonal())
    laplace = np.sqrt(carried_part(kept[0].covariances)[: len(x), 3, 3])
    np.testing.assert_allclose(laplace, sigmas[: len(laplace)], rtol=0.05, atol=1e-3)
    assert len(laplace) >= 12 and (np.sqrt(track.covariance[:, 0, 0]) > 0.95 * sigmas).all()
