"""What the estimator makes of the covariance and the stamp of a message on initialpose."""

from dataclasses import replace

import numpy as np
import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped
from scipy.spatial.transform import Rotation

from ugmm_ros import InputError, OnlineEstimator, Settings
from ugmm_ros.ros import messages
from ugmm_ros.ros.initial_pose import start_again
from ugmm_ros.simulation.flight import simulate_flight

FLIGHT = simulate_flight(duration_s=20, robot="wheeled", uwb_mode="range", uwb_hz=40)
CLICK_S = FLIGHT.truth.t[0] + 12


def click(age_s, variance):
    """The true pose of some time ago, with its stamp."""
    truth, row = FLIGHT.truth, np.searchsorted(FLIGHT.truth.t, CLICK_S - age_s)
    yaw = Rotation.from_quat(truth.quaternion[row]).as_euler("ZYX")[0]
    message = PoseWithCovarianceStamped(header=messages.header(truth.t[row], "map"))
    message.pose.pose = messages.pose(
        truth.position[row] * (1, 1, 0), Rotation.from_euler("z", yaw).as_quat()
    )
    message.pose.covariance[[0, 7, 35]] = variance
    return message


def first_pose_after(message, clock_offset_s=0.0):
    """With no UWB, so that it rests on the message and the odometry alone."""
    estimator = OnlineEstimator(FLIGHT.anchors, Settings().updated(FLIGHT.parameters))
    odometry = FLIGHT.recording.odometry
    odometry = replace(odometry, t=odometry.t + clock_offset_s)
    for start in range(0, len(odometry), 4):
        rows = odometry[start : start + 4]
        estimator.add_odometry(rows)
        if message and rows.received[-1] >= CLICK_S:
            start_again(estimator, message, "map", rows)
            message = None
        if estimate := estimator.update(rows.received[-1]):
            return estimate
    raise AssertionError("no pose came")


@pytest.mark.parametrize("clock_offset_s", [0.0, -1000.0])
def test_the_odometry_since_its_stamp_is_added(clock_offset_s):
    message = click(age_s=1.5, variance=1e-4)
    estimate = first_pose_after(message, clock_offset_s)
    truth = FLIGHT.truth.position[np.searchsorted(FLIGHT.truth.t, estimate.t - clock_offset_s), :2]
    assert np.linalg.norm(messages.pose_values(message.pose.pose)[:2] - truth) > 0.4
    assert np.linalg.norm(estimate.position[:2] - truth) < 0.1


@pytest.mark.parametrize("variance", [0.01, 0.09])
def test_its_covariance_is_that_of_the_new_start(variance):
    covariance = first_pose_after(click(0.0, variance)).covariance
    assert covariance.diagonal()[[0, 1, 5]] == pytest.approx(variance, rel=0.5)


@pytest.mark.parametrize("variance", [-1.0, np.nan])
def test_a_covariance_that_is_none_is_refused(variance):
    with pytest.raises(InputError, match="covariance"):
        first_pose_after(click(0.0, variance))
