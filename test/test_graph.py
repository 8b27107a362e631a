"""The factors' Jacobians, the sigma points, the chain solver and the covariance convention."""

from dataclasses import replace

import gtsam
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ugmm_ros import Anchors, Settings, Status, Uwb
from ugmm_ros.estimation import geometry
from ugmm_ros.estimation.frontend.imu import Delta, Inertia
from ugmm_ros.estimation.frontend.keyframes import Keyframe
from ugmm_ros.estimation.frontend.odometry import Increment, Path, Stretch
from ugmm_ros.estimation.graph import link_factor
from ugmm_ros.estimation.graph.delay_factor import DelayFactor
from ugmm_ros.estimation.graph.residuals import range_covariance
from ugmm_ros.estimation.graph.sightings import Sightings
from ugmm_ros.estimation.graph.state import BIAS, MOTION, OWN, SHARED, States
from ugmm_ros.estimation.graph.uwb_factor import Tag, UwbFactor, measure
from ugmm_ros.estimation.hypotheses.integrity import Integrity
from ugmm_ros.estimation.motion.hypothesis import Drive, Hypothesis
from ugmm_ros.estimation.motion.links import make_link
from ugmm_ros.estimation.motion.modes import CREEPING, MODES, THRUST
from ugmm_ros.estimation.poses import Due, Offset, trajectory_of
from ugmm_ros.estimation.smoothing.chain import ChainFactorization, ChainSystem
from ugmm_ros.estimation.tracking.models import Models
from ugmm_ros.noise.learner import NoiseLearner

ANCHORS = Anchors(range(5), [[-4, -4, 0], [4, -4, 3], [4, 4, 0], [-4, 4, 3], [0, 5, 1]])
SIZE = BIAS.start + len(ANCHORS)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def random_state(rng):
    rotation = Rotation.from_euler("ZYX", [[2.0, 0.1, -0.2]]).as_matrix()
    return States(rotation, rng.normal([[0, 0, 1.5]], 0.5), rng.normal(0, 0.5, (1, 3)))


def gradient_of(fitted):
    return fitted.whitened[0] @ fitted.root[0]


def differences(function, state, shared):
    """Of `function(state, shared)` over a keyframe's tangent space."""

    def at(step):
        return function(state.retracted(step[None, OWN]), shared + step[SHARED])

    return np.array([(at(step) - at(-step)) / 2e-6 for step in 1e-6 * np.eye(SIZE)]).T


def problem(rng, kind, inertial=0.0, count=40):
    factor, state = kind(NoiseLearner(ANCHORS, Settings(), None)), random_state(rng)
    shared, a, paths = rng.normal(0, 0.05, (1, SIZE - 9)), rng.integers(-1, 4, count), np.arange(5)
    b = rng.integers(a + 1, 5)
    rows = [np.zeros(count), a, b, np.zeros(count), np.ones(count), factor.noise.slots(a, b)]
    rows += [*rng.normal(0, 0.2, (2, count, 3)), rng.uniform(-0.1, 0, count)]
    rows += [paths, 0 * paths, ANCHORS.positions, np.full(5, 0.5), factor.noise.slots(paths, paths)]
    seen = Sightings(*(np.array(column)[None] for column in (*rows, np.eye(3), inertial)))
    tag = Tag(seen, state, shared)
    seen.value[:] = measure(seen, tag.position)[0] + rng.normal(0, 0.1, count)
    return factor, seen, state, shared


def test_a_measurement_is_the_difference_of_the_tags_distances(rng):
    factor, seen, state, shared = problem(rng, UwbFactor)
    state.velocity[:] = 0
    tag = state.position + seen.lever[0] @ state.rotation[0].T
    to_a, to_b = (np.linalg.norm(tag - ANCHORS.positions[i[0]], axis=1) for i in (seen.a, seen.b))
    error = factor.linearize(seen, state, 0 * shared).error[0]
    np.testing.assert_allclose(seen.value[0] - error, to_b - to_a * (seen.a[0] >= 0))


@pytest.mark.parametrize("inertial", [0.0, 1.0])
def test_the_papers_factor_has_the_gradient_of_its_cost(rng, inertial):
    factor, seen, *point = problem(rng, UwbFactor, inertial)
    expected = differences(lambda *x: factor.linearize(seen, *x).cost[0], *point)
    np.testing.assert_allclose(gradient_of(factor.linearize(seen, *point)), expected, atol=1e-4)


def test_the_delay_factor_has_the_gradient_of_its_cost_at_the_best_delays(rng):
    factor, seen, *point = problem(rng, DelayFactor)

    def converged(x, fitted):
        for _ in range(40):
            fitted = factor.linearize(seen, *x, 0.0, (fitted.ranges, fitted.aligned))
        return fitted

    best = converged(point, factor.linearize(seen, *point))
    expected = differences(lambda *x: converged(x, best).cost[0], *point)
    np.testing.assert_allclose(gradient_of(best), expected, atol=1e-3)
    assert np.abs(expected).max() > 1


@pytest.mark.parametrize("drive", Drive)
def test_the_link_factors_jacobians_match_finite_differences(rng, drive):
    increment = Increment(rng.normal(0, 0.3, 3), geometry.yaw_rotation(1), np.full(3, 1e-3), 0.01)
    path, turn = Path(np.arange(2.0), np.zeros((2, 6))), Rotation.from_rotvec([0.1, 0.2, -0.3])
    delta = Delta(0.7, 1.0, turn.as_matrix(), *rng.normal(size=(4, 3)))
    inertia = (
        Inertia(delta, np.zeros(3), np.zeros(6), True, path, True) if drive.holds_body else None
    )
    stretch = Stretch(np.zeros(3), np.eye(3), increment, False, path)
    frame = Keyframe(1.0, 0.3, Uwb.empty(), stretch, imu=inertia)
    hypothesis = Hypothesis(mode=MODES[THRUST if drive.holds_body else CREEPING], creep=np.ones(3))
    link = make_link(frame, drive, hypothesis, Settings().updated({"motion.planar": True}))
    before, after = random_state(rng), random_state(rng).retracted(rng.normal(0, 0.1, (1, 9)))
    shared, terms = rng.normal(0, 0.01, SIZE - 9), slice(MOTION.stop - 9)

    def error(*point):
        return link_factor.linearize(link, *point)[0][0]

    by_before = differences(lambda x, _: error(x, after, shared[terms]), before, shared)
    by_after = differences(lambda x, s: error(before, x, s[terms]), after, shared)
    expected = np.hstack([by_before[:, OWN], by_after[:, : MOTION.stop]])
    _, (jacobian,) = link_factor.linearize(link, before, after, shared[terms])
    np.testing.assert_allclose(jacobian, expected, atol=1e-4)


def test_what_is_known_of_an_anchor_is_kept_while_it_is_not_held(rng):
    belief = Models(ANCHORS, Settings(), None).first_belief()
    root = rng.normal(size=belief.covariance.shape)
    belief = replace(belief, mean=rng.normal(size=belief.mean.shape), covariance=root @ root.T)
    back = belief.holding(np.array([0, 3])).holding(np.arange(5))
    np.testing.assert_array_equal(back.mean, belief.mean)
    for kept in ([0, 3], [2]):
        columns = belief.layout.columns(np.array(kept))[13 * (kept == [2]) :]
        block = np.ix_(columns, columns)
        np.testing.assert_array_equal(back.covariance[block], belief.covariance[block])
    assert not back.covariance[columns, :8].any()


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
    found = range_covariance(ANCHORS.positions[None], state, (root @ root.T)[None], lever[None])[0]
    np.testing.assert_allclose(found, np.cov(ranges.T), atol=0.04 * found.max())


@pytest.mark.parametrize("n", [3, 8, 11])
def test_the_chain_solver_equals_a_dense_one(rng, n):
    size, shared, segment = 3, 4, 4
    columns = np.array([[0, 1, 2], [0, 2, 3], [0, 3, 1]])[: -(-n // segment)]
    hessian, k = np.eye(n * size + shared), np.arange(n)
    for row in k:
        local = np.r_[row * size : (row + 1) * size, n * size + columns[row // segment]]
        for touched in (local, np.r_[max(row - 1, 0) * size : (row + 1) * size]):
            jacobian = np.zeros((5, len(hessian)))
            jacobian[:, touched] = rng.normal(size=(5, len(touched)))
            hessian += jacobian.T @ jacobian
    gradient, system = rng.normal(size=len(hessian)), ChainSystem(n, size, shared, columns, segment)

    def blocks(matrix):
        own = matrix[:-shared, :-shared].reshape(n, size, n, size)
        border = matrix[:-shared, -shared:].reshape(n, size, -1)
        border = np.take_along_axis(border, columns[k // segment, None], axis=2)
        return own[k, :, k], own[k[1:], :, k[:-1]], border, matrix[-shared:, -shared:]

    system.diagonal[:n], system.below[: n - 1], system.border[:n], system.corner[:] = blocks(
        hessian
    )
    system.gradient[:n] = gradient[:-shared].reshape(n, size)
    system.shared_gradient[:] = gradient[-shared:]
    solved = ChainFactorization(system)
    step = np.r_[solved.step.ravel(), solved.shared_step]
    np.testing.assert_allclose(step, -np.linalg.solve(hessian, gradient))
    assert solved.log_determinant == pytest.approx(np.linalg.slogdet(hessian)[1])
    for found, expected in zip(solved.marginals(), blocks(np.linalg.inv(hessian)), strict=True):
        np.testing.assert_allclose(found[: len(expected)], expected, atol=1e-12)


def test_the_covariance_is_in_ros_order_about_the_worlds_axes():
    state = States.at(geometry.yaw_rotation(np.pi / 2), np.zeros(3))
    covariance = 1e-2 * np.diag([1.0, 2, 3, 4, 5, 6, 1, 1, 1])  # rotation first, as in the filter
    integrity = Integrity(np.zeros(3), covariance, np.zeros(2), np.zeros(2), 5.0)
    still = Offset(Drive.ODOMETRY, np.zeros(3), 0.0, np.eye(3))
    due = Due(0.0, state, integrity, still, np.array([0, 0, 1, 1]) / 2**0.5, Status.TRACKING)
    (carried,) = trajectory_of([due], Settings()).covariance
    np.testing.assert_allclose(carried, 1e-2 * np.diag([4.0, 5, 6, 1, 2, 3]), atol=2e-4)
