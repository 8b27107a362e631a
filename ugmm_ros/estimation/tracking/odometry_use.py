"""Decides what the odometry is good for: everything, everything but yaw, or nothing."""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from ugmm_ros.estimation.frontend.keyframes import Keyframe
from ugmm_ros.estimation.geometry import yaw_of
from ugmm_ros.estimation.graph.motion_factor import Drive, Plan
from ugmm_ros.estimation.graph.state import HEADING, TRANSLATION
from ugmm_ros.estimation.tracking.window import Node
from ugmm_ros.measurements import Floats

YAW_FOUND_RAD = 0.15
PROVING_M = 5.0
SEARCH_YAW_SIGMA = 0.01  # holds a keyframe's yaw at the best guess while the heading is sought
PROBATION_S = 3.0  # how long blamed odometry must follow UWB before it is taken back
PROBATION_RMS_M = 0.3
SAME_FRAME_M = 0.6


class OdometryUse:
    def __init__(self, yaw_known: bool) -> None:
        self.yaw_known = yaw_known
        self.trusted = True
        self.unproven_m = 0.0  # travel in agreement with UWB that a newly found yaw still needs
        self._yaw_is_stale = False
        self._epoch: int | None = None
        self._odom_origin: Floats | None = None
        self._probation: deque[tuple[float, Floats, Floats]] = deque()

    def blame(self) -> None:
        self.trusted = False
        self._probation.clear()

    def drive(self, has_odometry: bool) -> Drive:
        if not (has_odometry and self.trusted):
            return Drive.COAST
        return Drive.ODOMETRY if self.yaw_known else Drive.SEARCH

    def plan(self, frame: Keyframe, last: Node) -> Plan:
        drive = self.drive(frame.increment is not None)
        if drive is Drive.SEARCH:
            return self._search(last)
        if drive is Drive.ODOMETRY and self._yaw_is_stale:
            self._yaw_is_stale = False
            return Plan(drive, yaw=(float(yaw_of(last.state.rotation[0])), 0.05))
        return Plan(drive)

    def observe(self, frame: Keyframe, node: Node) -> None:
        """Take note of the solved keyframe."""
        if frame.position is None:
            self._probation.clear()
            return
        position, rotation = node.state.position[0], node.state.rotation[0]
        odom_origin = position - rotation @ frame.position
        if frame.epoch != self._epoch and self._odom_origin is not None:
            # After a gap: a sensor that kept its frame has also kept its yaw.
            sigma = math.sqrt(np.trace(node.covariance[TRANSLATION, TRANSLATION]))
            moved = np.linalg.norm(odom_origin - self._odom_origin)
            if frame.restarted or moved > SAME_FRAME_M + min(sigma, SAME_FRAME_M):
                self.yaw_known = False
        self._epoch, self._odom_origin = frame.epoch, odom_origin
        if not self.trusted:
            if frame.increment is None:
                self._probation.clear()
            self._probation.append((frame.t, position, rotation @ frame.position))
            self._judge()

    def _search(self, last: Node) -> Plan:
        heading = complex(*last.state.values[0, HEADING])
        sigma = math.sqrt(np.trace(last.covariance[HEADING, HEADING]) / 2)
        yaw = math.atan2(heading.imag, heading.real)
        if sigma < YAW_FOUND_RAD and abs(abs(heading) - 1) < 0.4:
            self.yaw_known, self._yaw_is_stale, self.unproven_m = True, False, PROVING_M
            return Plan(Drive.SEARCH, yaw=(yaw, 1.5 * sigma))
        if sigma < YAW_FOUND_RAD / 2:  # no turn makes this odometry fit
            self.blame()
            return Plan(Drive.COAST)
        return Plan(Drive.SEARCH, yaw=(yaw, SEARCH_YAW_SIGMA))

    def _judge(self) -> None:
        """Take the odometry back if, turned as fits best, it has followed the UWB-only track."""
        if self._probation[-1][0] - self._probation[0][0] < PROBATION_S:
            return
        _, *tracks = map(np.array, zip(*self._probation, strict=True))
        self._probation.popleft()
        uwb, odometry = (track - track.mean(axis=0) for track in tracks)
        as_it_is = ((uwb - odometry) ** 2).sum(axis=1).mean()
        overlap = np.vdot(odometry[:, :2] @ [1, 1j], uwb[:, :2] @ [1, 1j]) / len(uwb)
        turned = as_it_is - 2 * (abs(overlap) - overlap.real)
        if turned < PROBATION_RMS_M**2:
            self.trusted = self._yaw_is_stale = True
            self.yaw_known = self.yaw_known and as_it_is < 1.5 * turned + 0.01
