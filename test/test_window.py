"""The iSAM2 window, against least squares over the whole graph."""

import numpy as np
import pytest

from ugmm_ros.estimation.tracking.window import Window

COUNT, SIZE = 12, 9


def whole_graph(uwb, links):
    """The steps and the covariances of all keyframes, each with the window's unit prior."""
    count = len(uwb)
    hessian, gradient = np.eye(count * SIZE), np.zeros(count * SIZE)
    for k in range(count):
        for factor in [uwb[k], *[links[k]] * (k > 0)]:
            jacobian, error = factor[:, :-1], factor[:, -1]
            own = slice((k + 1) * SIZE - jacobian.shape[1], (k + 1) * SIZE)
            hessian[own, own] += jacobian.T @ jacobian
            gradient[own] += jacobian.T @ error
    covariance, k = np.linalg.inv(hessian), np.arange(count)
    blocks = covariance.reshape(count, SIZE, count, SIZE)[k, :, k]
    return -(covariance @ gradient).reshape(count, SIZE), blocks


@pytest.mark.parametrize("period_s", [0.3, 5.0], ids=["in the window", "beyond it"])
def test_what_has_slid_out_of_the_window_still_counts(period_s):
    rng, window, t = np.random.default_rng(0), Window(1.0), period_s * np.arange(COUNT)
    uwb, links = rng.normal(size=(COUNT, 5, SIZE + 1)), rng.normal(size=(COUNT, 12, 2 * SIZE + 1))
    at_once = 3 if period_s < 1 else 1
    for end in range(at_once, COUNT + 1, at_once):
        new = slice(end - at_once, end)
        found = window.add(t[new], uwb[new], links[new])
        for ours, expected in zip(found, whole_graph(uwb[:end], links[:end]), strict=True):
            np.testing.assert_allclose(ours, expected[new], atol=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_keyframes_may_come_in_blocks_of_any_length(seed):
    rng, window = np.random.default_rng(seed), Window(2.0)
    t = 0.24 * np.arange(count := 60)
    uwb, links = rng.normal(size=(count, 5, SIZE + 1)), rng.normal(size=(count, 12, 2 * SIZE + 1))
    for rows in np.split(np.arange(count), np.unique(rng.integers(1, count, 12))):
        steps, _ = window.add(t[rows], uwb[rows], links[rows])
    np.testing.assert_allclose(steps[-1], whole_graph(uwb, links)[0][-1], atol=1e-9)
