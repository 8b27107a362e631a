"""Decoders of IMUs that have a message type of their own."""

from __future__ import annotations

from ugmm_ros.measurements import Floats, Imu
from ugmm_ros.recordings.messages.decoder import Decoder
from ugmm_ros.recordings.messages.odometry import FRD_TO_FLU
from ugmm_ros.recordings.messages.wire import MessageCursor

IMU_TYPE = "sensor_msgs/msg/Imu"
PX4_IMU_TYPE = "px4_msgs/msg/SensorCombined"

_ABSENT = -1  # the first element of a covariance, by REP 145
_PX4_INVALID_STAMP = 2**31 - 1


class ImuDecoder(Decoder[Imu]):
    """The values pass as they are. Some drivers send g and deg/s, which the estimator notices."""

    kind = Imu

    def _decode(self, cursor: MessageCursor, received: Floats) -> Imu:
        t, frame = cursor.header()
        cursor.skip(8, 13)  # the orientation and its covariance
        rate, force = cursor.floats("<f8", 12), cursor.floats("<f8", 12)  # each with a covariance
        intact = cursor.intact
        self._note_frame(cursor, frame)
        rows = Imu(t, received, rate[:, :3].copy(), force[:, :3].copy())
        complete = (rate[:, 3] != _ABSENT) & (force[:, 3] != _ABSENT)
        rows = self._keep(rows, intact, "imu undecodable")
        return self._keep(rows, complete[intact], "imu without rate or acceleration")


class Px4ImuDecoder(Decoder[Imu]):
    """FRD becomes FLU."""

    kind = Imu

    def _decode(self, cursor: MessageCursor, received: Floats) -> Imu:
        t = 1e-6 * cursor.floats("<u8")[:, 0]
        rate = cursor.floats("<f4", 3)
        complete = cursor.numbers("<i4", 2)[:, 1] != _PX4_INVALID_STAMP
        force = cursor.floats("<f4", 3)
        intact = cursor.intact
        rows = Imu(t, received, rate * FRD_TO_FLU, force * FRD_TO_FLU)
        rows = self._keep(rows, intact, "imu undecodable")
        return self._keep(rows, complete[intact], "imu without rate or acceleration")
