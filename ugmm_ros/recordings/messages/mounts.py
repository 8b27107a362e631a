"""How the sensors are turned on the robot, from the static tf tree."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ugmm_ros.limits import MAX_LIST_ITEMS
from ugmm_ros.measurements import Floats, Imu
from ugmm_ros.recordings.messages.wire import MessageCursor

STATIC_TF_TOPIC = "/tf_static"
TF_TYPE = "tf2_msgs/msg/TFMessage"

_UNIT_TOLERANCE = 0.1  # of a quaternion's length


class Mounts:
    """The root of a frame's static tree is taken to be the body, with z up (REP 103)."""

    def __init__(self) -> None:
        self._parents: dict[str, tuple[str, Floats]] = {}  # each with parent_R_child

    def add(self, raw: Sequence[bytes], ros1: bool = False) -> None:
        """Take serialized messages of `TF_TYPE`. Damaged links are passed over."""
        cursor = MessageCursor(list(dict.fromkeys(raw)), ros1)
        for _, link in cursor.items(cursor.list_lengths(None, MAX_LIST_ITEMS)):
            (_, parent), child = link.header(), link.string()
            quaternions = link.floats("<f8", 7)[:, 3:]
            lengths = np.hypot.reduce(quaternions, axis=1)
            is_sound = link.intact & (np.abs(lengths - 1) < _UNIT_TOLERANCE)
            for row in np.flatnonzero(is_sound).tolist():
                turn = _matrix(quaternions[row] / lengths[row])
                self._parents[link.text(child, row).lstrip("/")] = link.text(parent, row), turn

    def beam(self, frame: str) -> Floats | None:
        """The x axis of a sensor's own frame, in the body's axes; None if tf does not give it."""
        root, turn = self._from_root(frame)
        is_own = root != frame.lstrip("/") and not frame.rpartition("/")[2].startswith("base_")
        return turn[:, 0] if is_own else None

    def in_body(self, imu: Imu, frame: str, body: str) -> Imu:
        """From the axes of `frame` to those of `body`, where tf joins the two."""
        (root, root_R_imu), (body_root, root_R_body) = map(self._from_root, (frame, body))
        if root != body_root or frame == body:
            return imu
        imu_R_body = root_R_imu.T @ root_R_body
        with np.errstate(all="ignore"):
            return imu.with_columns(rate=imu.rate @ imu_R_body, force=imu.force @ imu_R_body)

    def _from_root(self, frame: str) -> tuple[str, Floats]:
        frame, turn = frame.lstrip("/"), np.eye(3)
        for _ in self._parents:  # no more often, since a faulty tree may hold a loop
            if frame not in self._parents:
                break
            parent, parent_R_frame = self._parents[frame]
            frame, turn = parent.lstrip("/"), parent_R_frame @ turn
        return frame, turn


def _matrix(quaternion: Floats) -> Floats:
    """Without GTSAM, which takes longer to import than a bag to inspect."""
    cross = np.cross(np.eye(3), quaternion[:3])
    return np.eye(3) + 2 * (quaternion[3] * cross + cross @ cross)
