"""Ways to feed a localizer over DDS, and to check what it published."""

import time
from contextlib import contextmanager

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from nav_msgs.msg import Odometry
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.signals import SignalHandlerOptions
from rosgraph_msgs.msg import Clock
from scipy.spatial.transform import Rotation
from tf2_msgs.msg import TFMessage

from scripts.sandbox import trajectory_of
from ugmm_ros.evaluation import evaluate
from ugmm_ros.live.loop import Loop
from ugmm_ros.msg import NoiseModel, Status
from ugmm_ros.recordings.read import read_recording
from ugmm_ros.recordings.text_files.anchors import read_anchors
from ugmm_ros.recordings.text_files.tum import read_tum
from ugmm_ros.ros import messages
from ugmm_ros.ros.base_node import BaseNode
from ugmm_ros.ros.player_node import room_parameters
from ugmm_ros.ros.pose_output import PoseOutput
from ugmm_ros.settings import Settings
from ugmm_ros.simulation.flight import SimulatedFlight
from ugmm_ros.simulation.rooms import ROOMS

SPEED = 3.0
CLOCK_PERIOD_S = 0.01
HISTORY = QoSProfile(depth=1000, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def real_flight(folder):
    """One of the shared flights, in the shape of a simulated one."""
    return SimulatedFlight(
        read_recording(folder / "flight.mcap"),
        read_anchors(folder / "anchors.yaml"),
        read_tum(folder / "truth.tum"),
        (-0.01245, 0.00127, 0.0908),
    )


def from_true_start(flight):
    return {"initial_pose": list(flight.initial_pose)}


@contextmanager
def bare_node(parameters, *remaps):
    """A node in this process, to carry one part of the localizer. It needs a sandbox around it."""
    options = [("-p", f"{name}:={value}") for name, value in parameters.items()]
    options += [("-r", rule) for rule in remaps]
    arguments = ["--ros-args", *[word for option in options for word in option]]
    rclpy.init(args=arguments, signal_handler_options=SignalHandlerOptions.NO)
    try:
        node = BaseNode("localizer")
        yield node
        node.destroy_node()
    finally:
        rclpy.shutdown()


def pose_output(node, frames=("odom_frame", "camera_pose_frame")):
    """A node's outputs and its gate. `give` hands them a pose."""
    loop = Loop(ROOMS["arena"].anchors, node.settings)
    output = PoseOutput(node, loop, lambda: output.frames)
    output.frames, output.give = frames, lambda pose: loop.give(pose, pose.t)
    return output


def connect(ros, node, topic):
    """Wait until what `node` publishes on this topic reaches the sandbox."""
    (publisher,) = [each for each in node.publishers if each.topic_name == topic]
    ros.wait(lambda: publisher.get_subscription_count() and ros.node.count_publishers(topic))
    ros.spin(0.5)


def own_messages(recording):
    return [messages.recorded_uwb(recording, row) for row in range(len(recording.uwb))]


class Localizer:
    """A running localizer_node, and all that it has published."""

    def __init__(self, ros, flight, parameters=None, namespace=""):
        self.ros, self.flight, self.name = ros, flight, f"{namespace}/localizer"
        self.odometry = ros.record(Odometry, f"{self.name}/odometry")
        self.statuses = ros.record(Status, f"{self.name}/status", HISTORY)
        self.models = ros.record(NoiseModel, f"{self.name}/noise_model", HISTORY)
        self.tf = ros.record(TFMessage, "/tf")
        self._diagnostics = ros.record(DiagnosticArray, "/diagnostics")
        known = room_parameters(flight) | {"use_sim_time": True} | (parameters or {})
        self.child = ros.start("localizer", known, f"__ns:={namespace or '/'}")
        ros.wait(lambda: self.statuses and self.reports("estimator"))

    def reports(self, part):
        """Every diagnostic entry so far of one part, such as the estimator or uwb."""
        entries = (entry for array in self._diagnostics for entry in array.status)
        return [entry for entry in entries if entry.name == f"{self.name[1:]}: {part}"]

    def values(self, part):
        return {pair.key: pair.value for pair in self.reports(part)[-1].values}

    def catch_up(self):
        """Wait for diagnostics that were made after this call."""
        self.ros.spin(0.3)
        count = len(self.reports("estimator"))
        self.ros.wait(lambda: len(self.reports("estimator")) > count)

    def states(self):
        """The states that it went through, in order."""
        states = [status.state for status in self.statuses]
        return [s for s, before in zip(states, [None, *states], strict=False) if s != before]

    def errors(self, start_s=0.0):
        return evaluate(trajectory_of(self.odometry), self.flight.truth, start_s=start_s)

    def assert_sound(self, rmse_m, pairs, start_s=0.0):
        """Pose error, covariance, tf, mixtures and diagnostics."""
        poses, recording = trajectory_of(self.odometry), self.flight.recording
        assert np.ptp(poses.t) > np.ptp(recording.odometry.t) - 5
        assert (np.diff(poses.t) > 0).all()
        assert self.errors(start_s).rmse_m < rmse_m

        assert np.allclose(poses.covariance, poses.covariance.transpose(0, 2, 1))
        assert (np.linalg.eigvalsh(poses.covariance) > 0).all()
        assert self.errors(start_s).coverage_95 > 0.7
        at_the_end = poses.covariance[poses.t <= recording.odometry.t[-1]][-1]
        assert np.sqrt(np.trace(at_the_end[:3, :3])) < 3 * rmse_m

        self._assert_tf_leads_to(poses)

        mixtures = {(each.id_a, each.id_b): each for each in self.models[-1].mixtures}
        assert mixtures.keys() >= set(pairs)
        for each in map(mixtures.get, pairs):
            assert len(each.weights) == len(each.means) == len(each.sigmas) == 3
            assert np.isclose(sum(each.weights), 1) and min(each.sigmas) > 0 and each.samples > 0

        assert Status.TRACKING in self.states()
        assert float(self.values("estimator")["solve_time_max_ms"]) >= 0
        assert int(self.values("odometry")["count"]) == len(recording.odometry)

    def _assert_tf_leads_to(self, poses):
        """world_T_odom on /tf, times the odometry that went in, is the pose that came out."""
        recording = self.flight.recording
        sent = [each for message in self.tf for each in message.transforms]
        sent = [each for each in sent if each.child_frame_id == recording.odom_frame]
        assert {each.header.frame_id for each in sent} == {self.odometry[-1].header.frame_id}
        checked = 0
        for each in sent:
            t = messages.seconds(each.header.stamp) - Settings().output.transform_tolerance_s
            inputs = np.abs(recording.odometry.t - t) < 1e-5
            outputs = (np.abs(poses.t - t) < 1e-5) & (poses.covariance[:, 3, 3] < 1)
            if inputs.any() and outputs.any():  # not so where a pose bridges a gap in the odometry
                shift, q = each.transform.translation, each.transform.rotation
                turn = Rotation.from_quat([q.x, q.y, q.z, q.w])
                placed = turn.apply(recording.odometry.position[inputs])
                placed += (shift.x, shift.y, shift.z)
                assert np.allclose(placed, poses.position[outputs], atol=1e-3)
                checked += 1
        assert checked > len(poses) / 2


def play_with_player(ros, parameters):
    player = ros.start("player", {"player.speed": SPEED} | parameters)
    ros.wait(player.has_ended, timeout_s=300)
    assert player.process.returncode == 0


def odometry_messages(recording):
    return [messages.recorded_odometry(recording, row) for row in range(len(recording.odometry))]


def play(ros, topics):
    """Publish each topic's messages at their stamps, with /clock, as drivers would."""
    publishers = {
        topic: ros.node.create_publisher(type(sent[0]), topic, 100)
        for topic, sent in topics.items()
    }
    clock = ros.node.create_publisher(Clock, "/clock", 1)
    ros.wait(lambda: all(each.get_subscription_count() for each in (clock, *publishers.values())))
    ros.spin(1.0)
    schedule = [
        (messages.seconds(message.header.stamp), publishers[topic], message)
        for topic, sent in topics.items()
        for message in sent
    ]
    schedule.sort(key=lambda entry: entry[0])
    now, last_tick = schedule[0][0], time.monotonic()
    for t, publisher, message in schedule:
        while now < t:
            now += CLOCK_PERIOD_S
            ros.spin(max(last_tick + CLOCK_PERIOD_S / SPEED - time.monotonic(), 1e-3))
            last_tick = time.monotonic()
            clock.publish(Clock(clock=messages.stamp(now)))
        publisher.publish(message)
    ros.spin(0.3)
    clock.publish(Clock(clock=messages.stamp(now + 0.05)))  # for the node to take the last ones
