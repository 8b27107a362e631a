"""The estimator's types as ROS messages."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import (
    Point,
    Pose,
    PoseStamped,
    PoseWithCovarianceStamped,
    Quaternion,
    TransformStamped,
    Vector3,
    Vector3Stamped,
)
from nav_msgs.msg import Odometry, Path
from sensor_msgs.msg import FluidPressure, Imu
from sensor_msgs.msg import Range as Distance
from std_msgs.msg import Header
from tf2_msgs.msg import TFMessage

from ugmm_ros.measurements import NO_ANCHOR, NO_TAG, Floats, Recording
from ugmm_ros.msg import AnchorDelay, PairMixture, Range, Tdoa
from ugmm_ros.noise.mixture import Mixture
from ugmm_ros.noise.model import NoiseModel
from ugmm_ros.recordings.messages.aids import pressure_at
from ugmm_ros.results import Estimate, Trajectory

LAST_STAMP_S = 2**31 - 1
MAX_PATH_POSES = 10_000


def stamp(t: float) -> Time:
    """A time that a stamp cannot hold becomes zero, which in ROS means none."""
    seconds, fraction = divmod(float(t) if 0 <= t <= LAST_STAMP_S else 0.0, 1.0)
    return Time(sec=int(seconds), nanosec=min(round(fraction * 1e9), 999_999_999))


def seconds(time: Time) -> float:
    return time.sec + time.nanosec * 1e-9


def header(t: float, frame: str) -> Header:
    return Header(stamp=stamp(t), frame_id=frame)


def point(xyz: Floats) -> Point:
    x, y, z = xyz.tolist()
    return Point(x=x, y=y, z=z)


def _vector(xyz: Floats) -> Vector3:
    x, y, z = xyz.tolist()
    return Vector3(x=x, y=y, z=z)


def _quaternion(xyzw: Floats) -> Quaternion:
    x, y, z, w = xyzw.tolist()
    return Quaternion(x=x, y=y, z=z, w=w)


def pose(position: Floats, quaternion: Floats) -> Pose:
    return Pose(position=point(position), orientation=_quaternion(quaternion))


def pose_values(message: Pose) -> Floats:
    """x, y, z, qx, qy, qz, qw."""
    p, q = message.position, message.orientation
    return np.array([p.x, p.y, p.z, q.x, q.y, q.z, q.w])


def _odometry(
    head: Header,
    body_frame: str,
    body_pose: Pose,
    covariance: Floats,
    twist: Floats,
    twist_variance: Floats,
) -> Odometry:
    message = Odometry(header=head, child_frame_id=body_frame)
    message.pose.pose = body_pose
    message.pose.covariance[:] = covariance.ravel()
    message.twist.twist.linear = _vector(twist[:3])
    message.twist.twist.angular = _vector(twist[3:])
    message.twist.covariance[::7] = twist_variance
    return message


def estimated_odometry(estimate: Estimate, world_frame: str, body_frame: str) -> Odometry:
    return _odometry(
        header(estimate.t, world_frame),
        body_frame,
        pose(estimate.position, estimate.quaternion),
        estimate.covariance,
        estimate.twist,
        estimate.twist_variance,
    )


def pose_part(odometry: Odometry) -> PoseWithCovarianceStamped:
    return PoseWithCovarianceStamped(header=odometry.header, pose=odometry.pose)


def recorded_odometry(recording: Recording, row: int) -> Odometry:
    rows = recording.odometry
    return _odometry(
        header(rows.t[row], recording.odom_frame),
        recording.body_frame,
        pose(rows.position[row], rows.quaternion[row]),
        np.diag(rows.pose_variance[row]),
        rows.twist[row],
        rows.twist_variance[row],
    )


def recorded_imu(recording: Recording, row: int) -> Imu:
    rows = recording.imu
    message = Imu(
        header=header(rows.t[row], recording.body_frame),
        angular_velocity=_vector(rows.rate[row]),
        linear_acceleration=_vector(rows.force[row]),
    )
    message.orientation_covariance[0] = -1  # there is no orientation
    return message


def recorded_uwb(recording: Recording, row: int) -> Tdoa | Range:
    rows = recording.uwb
    head = header(rows.t[row], "" if rows.tag[row] == NO_TAG else f"tag_{rows.tag[row]}")
    id_a, id_b, value = int(rows.id_a[row]), int(rows.id_b[row]), float(rows.value[row])
    if id_a == NO_ANCHOR:
        return Range(header=head, id=id_b, range=value)
    return Tdoa(header=head, id_a=id_a, id_b=id_b, tdoa=value)


def recorded_flow(recording: Recording, row: int) -> Vector3Stamped:
    rows = recording.flow
    return Vector3Stamped(header=header(rows.t[row], ""), vector=_vector(np.r_[rows.rate[row], 0]))


def recorded_height(recording: Recording, row: int) -> Distance:
    rows = recording.height
    return Distance(header=header(rows.t[row], ""), range=float(rows.distance[row]))


def recorded_barometer(recording: Recording, row: int) -> FluidPressure:
    t, pascals = recording.barometer.t[row], pressure_at(recording.barometer.altitude[row])
    return FluidPressure(header=header(t, ""), fluid_pressure=float(pascals))


RECORDED = {
    "odometry": ("~/odometry", recorded_odometry),
    "imu": ("~/imu", recorded_imu),
    "flow": ("~/optical_flow", recorded_flow),
    "height": ("~/height", recorded_height),
    "barometer": ("~/pressure", recorded_barometer),
    "uwb": ("", recorded_uwb),  # its topic goes by its type
}


def transform(head: Header, child_frame: str, parent_T_child: Floats) -> TFMessage:
    message = TransformStamped(header=head, child_frame_id=child_frame)
    message.transform.translation = _vector(parent_T_child[:3])
    message.transform.rotation = _quaternion(parent_T_child[3:])
    return TFMessage(transforms=[message])


def path(poses: Sequence[PoseStamped]) -> Path:
    return Path(header=poses[-1].header, poses=list(poses))


def whole_path(trajectory: Trajectory, frame: str) -> Path:
    """A trajectory from end to end, thinned to what RViz can draw."""
    count = min(len(trajectory), MAX_PATH_POSES)
    rows = trajectory[np.linspace(0, len(trajectory) - 1, count).round().astype(int)]
    return path(
        [
            PoseStamped(header=header(t, frame), pose=pose(position, quaternion))
            for t, position, quaternion in zip(rows.t, rows.position, rows.quaternion, strict=True)
        ]
    )


def pair_mixture(model: NoiseModel, pair: tuple[int, int]) -> PairMixture:
    ids = {"id_a": int(pair[0]), "id_b": int(pair[1])}
    return PairMixture(**ids, samples=int(model.samples[pair]), **_fields(model.mixtures[pair]))


def anchor_delay(model: NoiseModel, anchor: int) -> AnchorDelay:
    return AnchorDelay(id=int(anchor), **_fields(model.delays[anchor]))


def _fields(mixture: Mixture) -> dict[str, list[float]]:
    return {name: getattr(mixture, name).tolist() for name in ("weights", "means", "sigmas")}
