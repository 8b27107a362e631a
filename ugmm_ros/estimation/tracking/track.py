"""One hypothesis, followed keyframe by keyframe in a window."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ugmm_ros.estimation.geometry import levelled
from ugmm_ros.estimation.graph.calibration import Belief
from ugmm_ros.estimation.graph.link_factor import HEIGHT_ROW, Links, loosened
from ugmm_ros.estimation.graph.sightings import Sightings
from ugmm_ros.estimation.graph.state import HEIGHT, TRANSLATION, VELOCITY
from ugmm_ros.estimation.motion.hypothesis import Drive, Hypothesis
from ugmm_ros.estimation.motion.links import BODY_TILT_RAD, at_rest, make_link, slacken
from ugmm_ros.estimation.motion.sighter import LOOK_M, RESTING_M_S
from ugmm_ros.estimation.tracking.floor import height_after, stood_on_floor
from ugmm_ros.estimation.tracking.map_spread import at_level
from ugmm_ros.estimation.tracking.models import Models
from ugmm_ros.estimation.tracking.step import Step
from ugmm_ros.estimation.tracking.window import Window
from ugmm_ros.measurements import Floats

KEPT_KEYFRAMES = 8  # an anchor that none of these has heard may make room for a new one
SETTLING_KEYFRAMES = 100  # after each so many, the biases' prior is brought up to date less often
PATIENCE = 2.0
ROOM_PLACES, MOST_ROOMS = 150, 20  # `bias.memory` holds for so many places, and grows with more
SAME_FRAME_SIGMAS = 4.0


class Track:
    """It begins with `belief`: at its first keyframe, or else at the step `after`."""

    def __init__(
        self, models: Models, hypothesis: Hypothesis, belief: Belief, after: Step | None = None
    ) -> None:
        self.hypothesis, self.last = hypothesis, after
        self._models, self.belief = models, belief
        self._window: Window | None = None
        self._heard: dict[int, int] = {}
        self._keyframes = 0
        self._places: set[tuple[float, float]] = set()

    def add(self, blank: Step, level: float, away: float = 0.0, teaches: bool = True) -> Step:
        """Solve the keyframe of `blank`. `level` is the noise to expect, and `away` how far off a
        rival is that has been gaining. Of tracks side by side, one `teaches` the motion's noise."""
        models, frame, last = self._models, blank.frame, self.last
        drive = self.hypothesis.drive(frame, first=last is None)
        step = Step(
            frame, drive, self.hypothesis, blank.climb, opened=last is None, leapt=blank.leapt
        )
        trail = (last and last.trail) or {}
        seen, step.trail = models.sighter.sight(
            frame, drive, self.hypothesis, trail, self.belief.state.velocity[0]
        )
        link = self._link(step, last) if last else None
        if link and away and drive is Drive.IMU and not step.rests:
            slacken(link, frame.dt, away)
        if drive.holds_body and frame.imu is not None and self._needs_level(drive, last):
            self._level(
                step, self.hypothesis.corrections.up * self.hypothesis.force(frame.imu.force)
            )
        window = self._window_for(seen, level, frame.t if last is None else last.frame.t)
        widening = self._guess_variance(link)
        # Without odometry, a pose that shuts UWB out soon runs away.
        is_led = frame.odometry and not (
            drive.coasts or "flat" in self.hypothesis.corrections.faults
        )
        expected = math.sqrt(level**2 + widening) * (1 if is_led else PATIENCE)
        expected = PATIENCE * level if step.leapt and not is_led else expected
        step.node = node = window.add(frame.t, link, seen, widening, expected)
        if node.widening > (2 * models.settings.noise.sigma) ** 2:
            window.refresh(True, node.path_variance)
        if link and last and last.state and self.hypothesis.yaw_known and teaches:
            models.motion_noise.add(link, last.state, node)
        step.state, self.belief, self.last = node.state, node.belief, step
        self._follow_odom_frame(step, last)
        return step

    def refresh(self) -> None:
        """Take up the mixtures as they are now."""
        if self._window is not None and self.last is not None and self.last.node is not None:
            self._window.refresh()
            self.last.state, self.belief = self.last.node.state, self.last.node.belief

    def _needs_level(self, drive: Drive, last: Step | None) -> bool:
        if last is None or (last.drive is Drive.GYRO and drive is Drive.IMU):
            return not self.hypothesis.yaw_known
        return not last.drive.holds_body

    def _level(self, step: Step, force: Floats) -> None:
        """An IMU that was not in use begins with its force for the vertical, and with no yaw."""
        rotation = levelled(force, self.belief.state.rotation[0])
        self.belief, self._window = self.belief.turned(rotation, BODY_TILT_RAD / 2, 1.0), None
        self.hypothesis = step.hypothesis = replace(self.hypothesis, yaw_known=False)

    def _link(self, step: Step, last: Step) -> Links:
        settings, odometry, strayed = self._models.settings, step.frame.odometry, 0.0
        if step.drive is Drive.SEARCH and odometry is not None:
            step.search_origin = last.search_origin
            if step.search_origin is None:
                step.search_origin = odometry.position
            strayed = math.dist(step.search_origin[:2], odometry.position[:2])
        link = make_link(step.frame, step.drive, self.hypothesis, settings, strayed)
        step.used_floor = last.used_floor
        climb = step.climb and self.hypothesis.corrections.climb(step.climb)
        if climb and step.drive is not Drive.COAST and not step.used_floor:
            rested = self.belief.state.position[0, 2] + link.step[0, 2] - climb
            likely = stood_on_floor(rested, self.belief.covariance[HEIGHT, HEIGHT], settings)
            if likely if self.hypothesis.on_floor is None else self.hypothesis.on_floor:
                link.height[0], sigma = height_after(climb, settings)
                link.whitening[0, HEIGHT_ROW, HEIGHT_ROW], step.used_floor = 1 / sigma, True
        # Reflections garble UWB on the floor, and an accelerometer alone would soon drift off.
        garbled = last.node is not None and last.node.disturbance > 0
        speed, variances = self.belief.state.velocity[0], self.belief.covariance.diagonal()
        may_rest = garbled and (speed**2 / (variances[VELOCITY] + RESTING_M_S**2)).sum() < 9
        step.rests = bool(may_rest and at_rest(link, step.frame.dt))
        return loosened(link, self._models.motion_noise.factors(self.hypothesis.yaw_known))

    def _window_for(self, seen: Sightings, level: float, t: float) -> Window:
        """The window, begun anew if its calibration must fade or take in another anchor."""
        belief, settings = self.belief, self._models.settings
        heard, held = seen.anchor[0].tolist(), belief.layout.bias_map.held.tolist()
        self._keyframes += 1
        self._heard |= dict.fromkeys(heard, self._keyframes)
        if not set(heard).issubset(held):
            kept = KEPT_KEYFRAMES * len(held) / len(heard)
            self._heard = {a: k for a, k in self._heard.items() if self._keyframes - k <= kept}
            belief = belief.holding(np.array(sorted(self._heard)))
        belief = belief.within(self._memory())
        if not self._keyframes % min(1 + self._keyframes // SETTLING_KEYFRAMES, 8):
            belief = at_level(belief, level, settings)
        if self._window is None or belief is not self.belief:
            self._window = Window(self._models.factor, belief, t, settings.solver.window_s)
        return self._window

    def _memory(self) -> float:
        """The most looks that count: errors repeat in their place, but a new place has its own."""
        settings, (x, y, _) = self._models.settings, self.belief.state.position[0].tolist()
        size = 2 * (settings.noise.correlation_length or LOOK_M)
        if len(self._places) < MOST_ROOMS * ROOM_PLACES:
            self._places.add((x // size, y // size))
        return settings.bias.memory * max(len(self._places) / ROOM_PLACES, 1.0)

    def _guess_variance(self, link: Links | None) -> float:
        """How far off a path's length may be at the pose that the link leads to."""
        covariance = self.belief.covariance
        if link is None or self.last is None or self.last.node is None:
            return float(np.trace(covariance[TRANSLATION, TRANSLATION])) / 6
        coasted = (link.from_start[0] + link.from_end[0]) ** 2 / 3
        rows = link.whitening[0, TRANSLATION][: 2 if self._models.settings.motion.planar else 3]
        walked = float((1 / (rows * rows).sum(axis=1)).sum()) / len(rows)
        coasted *= covariance[VELOCITY, VELOCITY].trace()
        return self.last.node.path_variance + float(coasted) + walked

    def _follow_odom_frame(self, step: Step, last: Step | None) -> None:
        """After a gap, a sensor that has kept its frame has also kept its yaw."""
        odometry, node = step.frame.odometry, step.node
        step.odom_origin = before = last.odom_origin if last else None
        if odometry is None or node is None:
            return
        read = self.hypothesis.corrections.step(odometry.position, step.frame.t)
        step.odom_origin = node.state.position[0] - node.state.rotation[0] @ read
        if last is None or step.frame.is_linked:
            return
        variance = np.trace(node.covariance[TRANSLATION, TRANSLATION]) / 3
        sigma = min(math.sqrt(variance), 3 * self._models.settings.noise.sigma)
        gate = SAME_FRAME_SIGMAS * math.hypot(sigma, self._models.settings.noise.sigma)
        if before is None or odometry.restarted or math.dist(step.odom_origin, before) > gate:
            self.hypothesis = step.hypothesis = replace(self.hypothesis, yaw_known=False)
