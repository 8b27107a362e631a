"""`OnlineEstimator` as a program drives it."""

from dataclasses import replace

import numpy as np
import pytest
from runs import flight, settings_for
from scipy.spatial.transform import Rotation

import ugmm_ros as ugmm
from ugmm_ros import Status
from ugmm_ros.evaluation import position_at

FLIGHT = flight(1, 36.0, odometry_hz=100.0, uwb_hz=200.0)
T0 = FLIGHT.truth.t[0]


def fly(estimator, start, end, recording=FLIGHT.recording, clock=0.0, quick=None):
    """Feed a stretch of the flight at 20 Hz, with every clock moved by `clock`.

    Given a list as `quick`, it asks for quick poses too, and puts them there.
    """
    estimates = []
    for now in T0 + np.arange(start, end, 0.05) + 0.05:
        for rows, add in (
            (recording.odometry, estimator.add_odometry),
            (recording.uwb, estimator.add_uwb),
        ):
            rows = rows[(rows.received >= now - 0.05) & (rows.received < now)]
            add(replace(rows, t=rows.t + clock, received=rows.received + clock))
        if quick is not None and (estimate := estimator.quick_pose(now + clock)):
            quick.append(estimate)
        estimates.append(estimator.update(now + clock))
    return [estimate for estimate in estimates if estimate]


def error(estimate, clock=0.0):
    return np.linalg.norm(
        estimate.position - position_at(FLIGHT.truth, np.array([estimate.t - clock]))
    )


@pytest.fixture
def estimator():
    estimator = ugmm.OnlineEstimator(FLIGHT.anchors, settings_for(FLIGHT))
    fly(estimator, 0, 8)
    return estimator


def test_before_any_data_it_is_starting():
    estimator = ugmm.OnlineEstimator(FLIGHT.anchors)
    assert estimator.update(5.0) is None
    health = estimator.health(5.0)
    assert (health.status, health.uwb.age_s, health.odometry.count) == (Status.STARTING, None, 0)


def test_health_gives_the_rate_and_age_of_each_input(estimator):
    health = estimator.health(T0 + 8)
    assert (health.odometry.rate_hz, health.uwb.rate_hz) == pytest.approx((100, 200), rel=0.1)
    later = estimator.health(T0 + 18).uwb
    assert (later.rate_hz, later.age_s) == pytest.approx((0, 10), abs=0.1)


def test_world_t_odom_takes_the_sensors_own_pose_to_the_estimate_after_a_jump(estimator):
    odometry, turn = FLIGHT.recording.odometry, Rotation.from_euler("z", 1.0)
    quaternion = (turn * Rotation.from_quat(odometry.quaternion)).as_quat()
    odometry = replace(odometry, position=turn.apply(odometry.position) + 3, quaternion=quaternion)
    estimate = fly(estimator, 8, 9, replace(FLIGHT.recording, odometry=odometry))[-1]
    raw = odometry.position[np.abs(odometry.t - estimate.t).argmin()]
    mapped = Rotation.from_quat(estimate.world_T_odom[3:]).apply(raw) + estimate.world_T_odom[:3]
    np.testing.assert_allclose(mapped, estimate.position, atol=1e-9)
    assert error(estimate) < 0.2


def test_while_tracking_each_pose_comes_once_and_before_the_solver(estimator):
    quick = []
    assert fly(estimator, 8, 12, quick=quick) == []
    assert len(quick) == 80 and max(map(error, quick)) < 0.2


def test_there_is_no_quick_pose_across_a_restart_of_the_odometry(estimator):
    odometry, quick = FLIGHT.recording.odometry, []
    restarted = replace(odometry, position=odometry.position + 5)[odometry.t > T0 + 8.6]
    solved = fly(estimator, 8.6, 9, replace(FLIGHT.recording, odometry=restarted), quick=quick)
    assert solved and max(map(error, solved + quick)) < 1.5


def test_a_solver_failure_rebuilds_the_window(estimator):
    estimator._tracker.models.noise.table[:] = np.nan
    poisoned = fly(estimator, 8, 9.5)
    assert len(poisoned) >= 20 and max(map(error, poisoned)) < 0.3
    assert any("solver failed" in event.message for event in estimator.take_events())
    last = fly(estimator, 9.5, 16)[-1]
    assert last.status is Status.TRACKING and error(last) < 0.25


@pytest.mark.parametrize("clock", [-500.0, 3.0, 1e6])
def test_it_carries_on_when_every_clock_jumps(estimator, clock):
    last = fly(estimator, 8, 18, clock=clock)[-1]
    assert last.status is Status.TRACKING and error(last, clock) < 0.25


def test_a_looping_bag_starts_again_from_the_initial_pose(estimator):
    again = fly(estimator, 0, 3)
    assert max(map(error, again)) < 0.15 and again[-1].status is Status.TRACKING


def test_odometry_that_repeats_one_stamp_counts_as_stopped(estimator):
    odometry = FLIGHT.recording.odometry
    frozen = replace(odometry, t=np.minimum(odometry.t, T0 + 8))
    last = fly(estimator, 8, 11, replace(FLIGHT.recording, odometry=frozen))[-1]
    assert last.status is Status.UWB_ONLY and error(last) < 0.5


def test_with_both_sensors_silent_it_is_lost_and_then_finds_itself(estimator):
    silence = ugmm.Recording(ugmm.Uwb.empty(), ugmm.Odometry.empty())
    lost = fly(estimator, 8, 26, silence)
    assert lost[-1].status is Status.LOST and lost[-1].covariance[0, 0] > 4
    assert estimator.health(T0 + 26).status is Status.LOST
    assert error(fly(estimator, 26, 32)[-1]) < 0.3


def test_a_reset_keeps_the_noise_model_and_finds_the_pose_again(estimator):
    estimator.reset()
    estimates = fly(estimator, 8, 16)
    assert estimates[0].status is Status.STARTING and len(estimator.noise_model.mixtures) == 8
    assert estimates[-1].status is Status.TRACKING and error(estimates[-1]) < 0.25


def test_a_click_gives_yaw_and_leaves_the_height_to_uwb(estimator):
    row = np.searchsorted(FLIGHT.truth.t, T0 + 8)
    yaw = Rotation.from_quat(FLIGHT.truth.quaternion[row]).as_euler("ZYX")[0]
    estimator.reset_planar(*FLIGHT.truth.position[row, :2] + 0.2, yaw + 0.1)
    last = fly(estimator, 8, 10)[-1]
    assert last.status is Status.TRACKING and error(last) < 0.3


def test_a_start_at_a_yaw_of_pi_works():
    odometry = FLIGHT.recording.odometry
    true, reckoned = Rotation.from_quat([FLIGHT.truth.quaternion[0], odometry.quaternion[0]])
    back = Rotation.from_euler("z", np.pi) * true * reckoned.inv()
    quaternion = (back * Rotation.from_quat(odometry.quaternion)).as_quat()
    recording = replace(
        FLIGHT.recording,
        odometry=replace(odometry, position=back.apply(odometry.position), quaternion=quaternion),
    )
    estimator = ugmm.OnlineEstimator(FLIGHT.anchors, settings_for(FLIGHT))
    estimates = fly(estimator, 0, 8, recording)
    assert abs(estimates[0].world_T_odom[5]) == pytest.approx(1, abs=1e-4)
    assert max(map(error, estimates)) < 0.2


@pytest.mark.parametrize("pose", [(0, 0, 0, 0, 0, 0, 0), (np.nan, 0, 0, 0, 0, 0, 1), (1, 2, 3)])
def test_an_invalid_pose_is_refused(pose):
    with pytest.raises(ugmm.InputError, match="unit quaternion"):
        ugmm.OnlineEstimator(FLIGHT.anchors).reset(pose)
