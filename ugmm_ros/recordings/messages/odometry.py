"""Decoders of poses and odometry. All give z up, and twists in the body frame in SI."""

from __future__ import annotations

import numpy as np

from ugmm_ros.measurements import Floats, Odometry
from ugmm_ros.recordings.messages.decoder import Decoder
from ugmm_ros.recordings.messages.wire import MessageCursor

ODOMETRY_TYPE = "nav_msgs/msg/Odometry"
BARE_POSE_TYPES = (
    "geometry_msgs/msg/PoseStamped",
    "geometry_msgs/msg/PoseWithCovarianceStamped",
    "geometry_msgs/msg/TransformStamped",
)
PX4_ODOMETRY_TYPE = "px4_msgs/msg/VehicleOdometry"
FRD_TO_FLU = np.array([1.0, -1.0, -1.0])

_NED, _FRD, _BODY_FRD = 1, 2, 3  # VehicleOdometry's frames


class OdometryDecoder(Decoder[Odometry]):
    """For ROS's own types. The frames are the newest message's, and empty until then."""

    kind = Odometry

    def __init__(self, type_name: str = ODOMETRY_TYPE, ros1: bool = False) -> None:
        super().__init__(ros1)
        self._type_name = type_name
        self.odom_frame = ""

    def _decode(self, cursor: MessageCursor, received: Floats) -> Odometry:
        has_twist = self._type_name == ODOMETRY_TYPE
        t, frame = cursor.header()
        child = cursor.string() if has_twist or "Transform" in self._type_name else None
        count = 85 if has_twist else 7  # pose, its covariance, twist, its covariance
        values = cursor.floats("<f8", count)
        if has_twist:
            twist, variances = values[:, 43:49], (values[:, 7:43:7], values[:, 49::7])
        else:
            twist = np.zeros((len(t), 6))
            variances = twist, twist
        columns = (values[:, :3], values[:, 3:7], twist, *variances)
        intact = cursor.intact
        if intact.any():
            newest = int(np.flatnonzero(intact)[-1])
            self.odom_frame = cursor.text(frame, newest)
            self.body_frame = cursor.text(child, newest) if child else ""
        rows = Odometry(t, received, *[column.copy() for column in columns])
        return self._keep(rows, intact, "odometry undecodable")


class CrazyflieOdometryDecoder(OdometryDecoder):
    """crazyswarm2's C++ server names no child frame and gives the velocity in the world frame.

    Its Python server names the child, and gives the rates in deg/s.
    """

    def _decode(self, cursor: MessageCursor, received: Floats) -> Odometry:
        rows = super()._decode(cursor, received)
        if self.body_frame:
            rows.twist[:, 3:] = np.radians(rows.twist[:, 3:])
        else:
            rows.twist[:, :3] = _in_body(rows.quaternion, rows.twist[:, :3])
        return rows


class Px4OdometryDecoder(OdometryDecoder):
    """PX4 1.14 and later. NED becomes ENU and FRD becomes FLU; what is NaN there is not given."""

    def _decode(self, cursor: MessageCursor, received: Floats) -> Odometry:
        sent, sampled = 1e-6 * cursor.floats("<u8", 2).T
        pose_frame = cursor.numbers("<u1")[:, 0]
        position, (w, x, y, z) = cursor.floats("<f4", 3), cursor.floats("<f4", 4).T
        velocity_frame = cursor.numbers("<u1")[:, 0]
        velocity, rate, *variances = np.split(cursor.floats("<f4", 15), 5, axis=1)
        cursor.skip(1, 2)  # reset counter and quality
        position_variance, angle_variance, velocity_variance = variances

        quaternion = np.column_stack([x, -y, -z, w])
        position, velocity = position * FRD_TO_FLU, velocity * FRD_TO_FLU
        in_world = velocity_frame == pose_frame
        velocity[in_world] = _in_body(quaternion, velocity)[in_world]
        velocity_variance[in_world] = velocity_variance.max(axis=1, keepdims=True)[in_world]
        unknown = ~in_world & (velocity_frame != _BODY_FRD)
        velocity[unknown] = velocity_variance[unknown] = 0.0

        ned = pose_frame == _NED  # x is north so far; a quarter turn makes it east
        position[ned, :2] = position[ned, 1::-1] * (-1.0, 1.0)
        position_variance[ned, :2] = position_variance[ned, 1::-1]
        with np.errstate(invalid="ignore"):
            quaternion[ned] = np.column_stack([x + y, x - y, w - z, w + z])[ned] * 0.5**0.5
        optional = (
            (velocity, rate * FRD_TO_FLU),
            (position_variance, angle_variance),
            (velocity_variance, np.zeros_like(rate)),
        )
        rows = Odometry(
            np.where(sampled > 0, sampled, sent),
            received,
            position,
            quaternion,
            *[np.nan_to_num(np.hstack(halves)) for halves in optional],
        )
        whole = cursor.intact & cursor.at_end
        self._count(~whole, "odometry undecodable")
        self._count(whole & ~(ned | (pose_frame == _FRD)), "odometry in an unknown frame")
        return rows[whole & (ned | (pose_frame == _FRD))]


def _in_body(quaternion: Floats, vectors: Floats) -> Floats:
    axis, w = quaternion[:, :3], quaternion[:, 3:]
    with np.errstate(all="ignore"):
        turn = 2 * np.cross(vectors, axis)
        return vectors + w * turn + np.cross(turn, axis)
