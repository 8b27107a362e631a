"""The factors' Jacobians, the sigma points, the chain solver and the covariance convention."""

import gtsam
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ugmm_ros import Anchors, Settings, Uwb
from ugmm_ros.estimation import geometry
from ugmm_ros.estimation.frontend.keyframes import Keyframe
from ugmm_ros.estimation.frontend.odometry import Increment
from ugmm_ros.estimation.graph import motion_factor
from ugmm_ros.estimation.graph.carry import carry
from ugmm_ros.estimation.graph.delay_factor import DelayFactor
from ugmm_ros.estimation.graph.motion_factor import Drive, Plan, make_link
from ugmm_ros.estimation.graph.residuals import range_covariance
from ugmm_ros.estimation.graph.state import BIAS, OWN, OWN_SIZE, SHARED, States
from ugmm_ros.estimation.graph.uwb_factor import Sightings, UwbFactor
from ugmm_ros.estimation.smoothing.chain import ChainFactorization, ChainSystem
from ugmm_ros.noise.learner import NoiseLearner

ANCHORS = Anchors(range(5), [[-4, -4, 0], [4, -4, 3], [4, 4, 0], [-4, 4, 3], [0, 5, 1]])
SIZE = BIAS.start + len(ANCHORS)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def random_state(rng):
    values = rng.normal(0, 0.05, (1, SIZE))
    values[0, :6] = [0, 0, 0, *rng.normal([0, 0, 1.5], 0.5)]
    return States(Rotation.from_euler("ZYX", [[2.0, 0.1, -0.2]]).as_matrix(), values)


def moved(state, step):
    state = state.retracted(step[None, OWN])
    state.values[0, SHARED] += step[SHARED]
    return state


def differences(function, state):
    steps = 1e-6 * np.eye(SIZE)
    return np.array(
        [(function(moved(state, s)) - function(moved(state, -s))) / 2e-6 for s in steps]
    ).T


def sightings(rng, factor, state, count=40):
    a = rng.integers(-1, 4, count)
    b = rng.integers(a + 1, 5)
    rows = [np.zeros(count), a, b, np.zeros(count), np.ones(count)]
    rows += [*rng.normal(0, 0.2, (2, count, 3)), rng.uniform(-0.1, 0, count), [0.5], np.eye(3)]
    seen = Sightings(*(np.array(column)[None] for column in rows))
    seen.value[:] = factor.measure(seen, state) + rng.normal(0, 0.1, count)
    return seen


def test_a_measurement_is_the_difference_of_the_tags_distances(rng):
    factor, state = UwbFactor(ANCHORS, NoiseLearner(ANCHORS, Settings(), None)), random_state(rng)
    state.values[0, 6:] = 0
    seen = sightings(rng, factor, state)
    tag = state.position + seen.lever[0] @ state.rotation[0].T
    to_a, to_b = (np.linalg.norm(tag - ANCHORS.positions[i[0]], axis=1) for i in (seen.a, seen.b))
    np.testing.assert_allclose(factor.measure(seen, state)[0], to_b - to_a * (seen.a[0] >= 0))


def test_the_papers_factor_has_the_gradient_of_its_cost(rng):
    factor, state = UwbFactor(ANCHORS, NoiseLearner(ANCHORS, Settings(), None)), random_state(rng)
    seen = sightings(rng, factor, state)
    expected = differences(lambda x: factor.linearize(seen, x).cost[0], state)
    np.testing.assert_allclose(factor.linearize(seen, state).gradient[0], expected, atol=1e-4)


def test_the_delay_factor_has_the_gradient_of_its_cost_at_the_best_delays(rng):
    factor, state = DelayFactor(ANCHORS, NoiseLearner(ANCHORS, Settings(), None)), random_state(rng)
    seen = sightings(rng, factor, state)

    def converged(x, fitted):
        for _ in range(40):
            fitted = factor.linearize(seen, x, 0.0, fitted.ranges, fitted.aligned)
        return fitted

    best = converged(state, factor.linearize(seen, state))
    expected = differences(lambda x: converged(x, best).cost[0], state)
    np.testing.assert_allclose(best.gradient[0], expected, atol=1e-3)
    assert np.abs(expected).max() > 1


@pytest.mark.parametrize(
    "plan",
    [
        Plan(Drive.ODOMETRY, height=(1.0, 0.1)),
        Plan(Drive.SEARCH, yaw=(1.0, 0.1)),
        Plan(Drive.COAST),
    ],
)
def test_the_motion_factors_jacobians_match_finite_differences(rng, plan):
    increment = Increment(rng.normal(0, 0.3, 3), geometry.yaw_rotation(1), np.full(3, 1e-3), 0.01)
    frame = Keyframe(1.0, 0.3, Uwb.empty(), np.eye(3), increment=increment)
    link, before = make_link(frame, plan, Settings()), random_state(rng)
    after = moved(random_state(rng), rng.normal(0, 0.1, SIZE))
    _, (jacobian,) = motion_factor.linearize(link, before, after)
    by_before = differences(lambda x: motion_factor.linearize(link, x, after)[0][0], before)
    by_after = differences(lambda x: motion_factor.linearize(link, before, x)[0][0], after)
    expected = np.hstack([by_before[:, OWN], by_after[:, : OWN_SIZE + 2]])
    np.testing.assert_allclose(jacobian, expected, atol=1e-4)
    predicted, _ = motion_factor.linearize(link, before, motion_factor.predict(link, before))
    np.testing.assert_allclose(predicted[0, [0, 1, 2, 3, 4, 5, 6, 7, 10]], 0, atol=1e-9)


def test_the_stacked_rotations_equal_scipys_and_gtsams(rng):
    turn, vector, twists = (
        Rotation.from_rotvec(rng.normal(size=(9, 3))),
        np.ones(3),
        rng.normal(size=(9, 6)),
    )
    np.testing.assert_allclose(geometry.rotate(turn.as_quat(), vector), turn.apply(vector))
    turned = geometry.turned_quaternions(geometry.yaw_rotation(2.0), turn.as_quat())
    assert Rotation.from_quat(turned).approx_equal(Rotation.from_euler("z", 2.0) * turn).all()
    twists[0, :3] = 0
    expected = [gtsam.Pose3.Expmap(twist).transformFrom(vector) for twist in twists]
    np.testing.assert_allclose(geometry.exp_applied(twists, vector), expected, atol=1e-8)


def test_sigma_points_agree_with_sampling_on_se3(rng):
    state, lever = random_state(rng), np.array([0.5, 0.2, 0.1])
    root = rng.normal(0, 0.04, (SIZE, SIZE))
    pose = gtsam.Pose3(gtsam.Rot3(state.rotation[0]), state.position[0])
    draws = rng.normal(size=(20_000, SIZE)) @ root.T
    tags = np.array([pose.compose(gtsam.Pose3.Expmap(x[:6])).transformFrom(lever) for x in draws])
    ranges = np.linalg.norm(tags[:, None] - ANCHORS.positions, axis=2) + draws[:, BIAS]
    found = range_covariance(ANCHORS, state, (root @ root.T)[None], lever[None])[0]
    np.testing.assert_allclose(found, np.cov(ranges.T), atol=0.04 * found.max())


def test_the_chain_solver_equals_a_dense_one(rng):
    n, size, shared = 7, 3, 4
    hessian = np.eye(n * size + shared)
    for k in range(n - 1):
        jacobian = np.zeros((5, len(hessian)))
        columns = np.r_[k * size : (k + 2) * size, -shared:0]
        jacobian[:, columns] = rng.normal(size=(5, len(columns)))
        hessian += jacobian.T @ jacobian
    gradient, system, k = rng.normal(size=len(hessian)), ChainSystem(n, size, shared), np.arange(n)

    def blocks(matrix):
        own = matrix[:-shared, :-shared].reshape(n, size, n, size)
        return own[k, :, k], own[k[1:], :, k[:-1]], matrix[:-shared, -shared:].reshape(n, size, -1)

    system.diagonal[:], system.below[:-1], system.border[:] = blocks(hessian)
    system.corner[:], system.shared_gradient[:] = hessian[-shared:, -shared:], gradient[-shared:]
    system.gradient[:] = gradient[:-shared].reshape(n, size)
    solved = ChainFactorization(system)
    step = np.r_[solved.step.ravel(), solved.shared_step]
    np.testing.assert_allclose(step, -np.linalg.solve(hessian, gradient))
    assert solved.log_determinant == pytest.approx(np.linalg.slogdet(hessian)[1])
    for found, expected in zip(
        solved.marginals(solved.shared_covariance), blocks(np.linalg.inv(hessian)), strict=True
    ):
        np.testing.assert_allclose(found[: len(expected)], expected, atol=1e-12)


def test_the_covariance_is_in_ros_order_about_the_worlds_axes():
    state = States.at(geometry.yaw_rotation(np.pi / 2), np.zeros(3), len(ANCHORS))
    covariance = np.diag(np.r_[1.0, 2, 3, 4, 5, 6, np.ones(SIZE - 6)])[None]
    _, carried = carry(state, covariance, Drive.ODOMETRY, np.zeros((1, 3)), np.zeros(1), Settings())
    np.testing.assert_allclose(carried[0], np.diag([5.0, 4, 6, 2, 1, 3]), atol=1e-6)
