"""Places a keyframe's UWB on the body's path, and counts how new its errors are."""

import math
from typing import Any

import numpy as np

from ugmm_ros.estimation.frontend.keyframes import Keyframe
from ugmm_ros.estimation.graph.sightings import Sightings
from ugmm_ros.estimation.motion.hypothesis import Drive, Hypothesis
from ugmm_ros.measurements import Anchors, Floats, Ints
from ugmm_ros.noise.learner import NoiseLearner
from ugmm_ros.settings import Settings

LOOK_M = 0.5  # travel that brings new errors, where the settings have all of them independent
RESTING_M_S = 0.1  # at rest the errors change as if the robot moved this fast
COASTING_M_S = 1.0  # the same without odometry, which cannot tell rest from motion
APART_TAGS = 2  # one on each side of the body: more meet the same obstacles
CLIMB_WEIGHT = 3.0  # the floor's reflection changes faster with height than along the floor

Trail = dict[int, float]
"""For each path that was heard lately, the correlation lengths travelled since."""


def travel(frame: Keyframe, speed: float = 0.0) -> float:
    """The way to this keyframe in m, as far as it changes UWB's errors: by the odometry, or at a
    `speed` that does not rest on it."""
    if frame.odometry is None or frame.odometry.increment is None:
        return max(COASTING_M_S, speed) * frame.dt
    x, y, z = frame.odometry.increment.step.tolist()
    return RESTING_M_S * frame.dt + max(math.hypot(x, y, CLIMB_WEIGHT * z), speed * frame.dt)


class Sighter:
    def __init__(self, anchors: Anchors, settings: Settings, noise: NoiseLearner) -> None:
        self.noise = noise
        self._anchors, self._settings = anchors, settings.noise
        self._arms = np.array(settings.lever_arms())

    def sight(
        self, frame: Keyframe, drive: Drive, held: Hypothesis, trail: Trail, travelled: float
    ) -> tuple[Sightings, Trail]:
        """The keyframe's measurements as the UWB factor takes them, and the trail after it."""
        uwb, count, wiring = frame.uwb, len(frame.uwb), held.wiring
        tags, is_tdoa = len(self._arms), uwb.id_a >= 0
        a, b = uwb.id_a * tags + uwb.tag, uwb.id_b * tags + uwb.tag
        paths = np.bincount(np.concatenate([a[is_tdoa], b])).nonzero()[0]
        a, b = np.where(is_tdoa, paths.searchsorted(a), -1), paths.searchsorted(b)
        novelty, trail = self._novelty(paths, travelled, trail)
        # Odometry leaves only the slow errors to matter, and an anchor's are the same for all tags.
        if tags > (apart := 1 if drive is Drive.ODOMETRY else APART_TAGS):
            novelty *= np.minimum(apart / np.bincount(paths // tags)[paths // tags], 1.0)
        weight = np.ones(count)
        if self._settings.correlation_length and not self._settings.anchor_delays:
            # With no delay to take up their common error, a pair's measurements count as one.
            pair = (a + 1) * len(paths) + b
            weight = novelty[b] / np.bincount(pair)[pair]
        anchor = paths // tags
        value, slots = np.where(is_tdoa, wiring.sign, 1.0) * uwb.value, self.noise.slots
        of_rows = uwb.t, a, b, value, weight, slots(uwb.id_a, uwb.id_b)
        delays = slots(anchor, anchor) if self._settings.anchor_delays else 0 * anchor
        of_paths = anchor, paths % tags, wiring.points(self._anchors, anchor), novelty, delays
        attitude = held.frame_R_body(frame.odometry.odom_R_body) if frame.odometry else np.eye(3)
        up = np.array(wiring.up * (drive is Drive.IMU))
        columns: Any = *of_rows, *self._levers(frame, drive, held), *of_paths, attitude, up
        return Sightings(*[column[None] for column in columns]), trail

    def _levers(
        self, frame: Keyframe, drive: Drive, held: Hypothesis
    ) -> tuple[Floats, Floats, Floats]:
        since = frame.uwb.t - held.clock_s - frame.t
        if drive.holds_body and frame.imu is not None:
            body, arm, rate = frame.imu.path.at(frame.t + since, frame.uwb.tag)
            signs = held.wiring.body_signs
            forced = body * signs + held.force(frame.imu.force) * since[:, None] ** 2 / 2
            return arm * signs + forced * (drive is Drive.IMU), rate * signs, since
        if drive is Drive.ODOMETRY and frame.odometry is not None:
            body, arm, rate = frame.odometry.path.at(frame.t + since, frame.uwb.tag)
            lever = held.step(body, since) + arm @ held.turn.T
            return lever, held.step(rate, 1.0), 0 * since
        known = drive is Drive.TAGS  # else only the height of a tag is
        level = self._arms[frame.uwb.tag] * [known, known, 1.0]
        return level, 0 * level, since

    def _novelty(self, paths: Ints, travelled: float, trail: Trail) -> tuple[Floats, Trail]:
        if not self._settings.correlation_length:
            return np.ones(len(paths)), trail
        looks = travelled / self._settings.correlation_length
        trail = {path: since + looks for path, since in trail.items() if since + looks < 1}
        heard = paths.tolist()
        return np.array([trail.get(path, 1.0) for path in heard]), trail | dict.fromkeys(heard, 0.0)
