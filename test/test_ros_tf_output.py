"""The localizer's link in the tf tree, over real DDS."""

import numpy as np
import pytest
from poses import UNKNOWN_YAW, estimate
from ros_helpers import HISTORY, bare_node, connect, pose_output
from scipy.spatial.transform import Rotation
from tf2_msgs.msg import TFMessage

from ugmm_ros.measurements import Odometry
from ugmm_ros.results import Status
from ugmm_ros.ros import messages

QUARTER_TURN = Rotation.from_euler("z", 90, degrees=True).as_quat()
WORLD_T_ODOM = np.array([1.0, 2.0, 0.0, *QUARTER_TURN])


@pytest.fixture
def output(ros):
    with bare_node({"output.transform_tolerance_s": 1.0}) as node:
        output = pose_output(node, ("odom", "base_link"))
        output.heard = ros.record(TFMessage, "/tf")
        connect(ros, node, "/tf")
        output.give(estimate(9.0, Status.UWB_ONLY, UNKNOWN_YAW))  # from which the gate settles
        yield output


def links(ros, output):
    """Ours so far: the stamp, the child, and its pose in the world."""
    ros.spin(0.5)
    return [
        (
            messages.seconds(link.header.stamp),
            link.child_frame_id,
            [getattr(link.transform.translation, axis) for axis in "xyz"]
            + [getattr(link.transform.rotation, axis) for axis in "xyzw"],
        )
        for message in output.heard
        for link in message.transforms
        if link.header.frame_id == "map"
    ]


def test_odom_is_stamped_ahead_and_still_leads_to_the_pose_while_the_wheels_slip(ros, output):
    output.give(estimate(10.0, Status.UWB_ONLY, UNKNOWN_YAW, world_T_odom=WORLD_T_ODOM))
    output.give(estimate(10.5, world_T_odom=WORLD_T_ODOM))
    for position in ([5.0, 0.0, 0.0], [np.nan] * 3):
        output.tf.odom.note(
            Odometry.from_poses(np.zeros(1), np.array([position]), QUARTER_TURN[None])
        )
    output.tf.watch()
    output.give(estimate(11.0, Status.UWB_ONLY, UNKNOWN_YAW, position=np.array([1.0, 3.0, 0.0])))
    output.give(estimate(12.0, Status.LOST))
    output.give(estimate(13.0, Status.STARTING, world_T_odom=WORLD_T_ODOM))

    stamps, children, poses = zip(*links(ros, output), strict=True)
    assert (stamps, children) == ((11.5, 12.0), ("odom", "odom"))
    assert np.allclose(poses, [WORLD_T_ODOM, [1.0, -2.0, 0.0, *QUARTER_TURN]])


def test_with_an_imu_the_body_is_broadcast_at_its_own_stamp(ros, output):
    output.frames = None, "imu"
    output.give(estimate(10.0, position=WORLD_T_ODOM[:3], quaternion=QUARTER_TURN))
    output.give(estimate(10.5, Status.UWB_ONLY, UNKNOWN_YAW))
    assert links(ros, output) == [(10.0, "imu", WORLD_T_ODOM.tolist())]


@pytest.mark.parametrize(
    ("topic", "qos", "parent"),
    [("/tf", 1, "world"), ("/tf_static", HISTORY, "world"), ("/tf", 1, "map")],
    ids=["another parent", "a static one", "AMCL"],
)
def test_a_frame_that_another_node_places_is_left_alone(ros, output, capfd, topic, qos, parent):
    other = ros.node.create_publisher(TFMessage, topic, qos)
    ros.wait(lambda: other.get_subscription_count() == 1 + (topic == "/tf"))
    output.give(estimate(10.0, world_T_odom=WORLD_T_ODOM))
    ros.spin(0.5)
    other.publish(messages.transform(messages.header(1, parent), "cf231", WORLD_T_ODOM))
    ros.spin(0.5)
    output.tf.watch()
    for frame in ("cf231", "cf231", "map", "odom"):
        output.frames = frame, ""
        output.give(estimate(10.5, world_T_odom=WORLD_T_ODOM))
    assert [child for t, child, _ in links(ros, output) if t > 1] == ["odom", "odom"]
    assert capfd.readouterr().err.count(f"cf231 already has the parent {parent}") == 1
