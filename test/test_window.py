"""The window's covariance, against the inverse of a whole Hessian."""

import numpy as np

from ugmm_ros.estimation.tracking.marginal import linked, measured, projected


def test_factor_by_factor_gives_the_marginal_of_the_whole_graph():
    rng = np.random.default_rng(0)
    shared, keyframes = 20, 4
    size = 9 * keyframes + shared
    calibration = np.arange(size - shared, size)
    root = rng.normal(size=(9 + shared, 60))
    joint, whole = root @ root.T, np.zeros((size, size))
    first = np.r_[:9, calibration]
    whole[np.ix_(first, first)] = np.linalg.inv(joint)
    for k in range(1, keyframes):
        link, design = 100 * rng.normal(size=(12, 24)), rng.normal(size=(11, shared))
        columns = np.r_[9 * k - 9 : 9 * k, calibration[:6], 9 * k : 9 * k + 9]
        whole[np.ix_(columns, columns)] += link.T @ link
        tangent = np.zeros((20, size))
        tangent[:9, 9 * k : 9 * k + 9], tangent[9:, calibration] = np.eye(9), design
        rows = rng.normal(size=(5, 20))
        whole += tangent.T @ rows.T @ rows @ tangent
        jacobian = np.hstack([rows[:, :9], rows[:, 9:] @ design])
        joint = measured(linked(joint, link[:, :15], link[:, 15:]), jacobian)
    expected, own = np.linalg.inv(whole), projected(joint, design)
    np.testing.assert_allclose(joint, expected[-9 - shared :, -9 - shared :], rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(own, tangent @ expected @ tangent.T, rtol=1e-4, atol=1e-6)
