"""What is known of the body's height beside UWB, which measures it worst: the floor and the
ceiling, and a take-off."""

import math
from typing import NamedTuple

import numpy as np

from ugmm_ros.estimation.aids.aid import ON
from ugmm_ros.estimation.frontend.keyframes import Keyframe
from ugmm_ros.estimation.geometry import identity
from ugmm_ros.estimation.graph.state import HEIGHT
from ugmm_ros.estimation.tracking.members import FOUND, GROUND, ON_FLOOR, SCALE, TILT, Members
from ugmm_ros.measurements import Anchors, Floats
from ugmm_ros.settings import Settings

WALL_M = 0.05  # how exact heights are that are given
FALL = 3.0  # the prior beyond the floor or the ceiling falls with twice this power
WIDEST, WIDEST_M = 0.4, 1.2  # the largest sigma of a height: of the room's, or else in m
LOW_CEILING_M, ABOVE_M, OPEN_M, BELOW_M = 2.3, 0.6, 2.5, 0.8  # a guessed room, and its soft edges
FLOOR_AT_ZERO = 0.72  # the chance of that, where no heights are given
REST_SIGMA_M, REST_S, CLIMB_M = 0.04, 0.5, 0.8  # what counts as rest, and as a take-off
ALOFT_NATS = 12.0  # against a ground that a height sensor finds far above the floor
FROM_FLOOR, OTHER_HEIGHTS_M = 0.95, 2.5  # a take-off is from there, or else from anything so high
_NODES = np.linspace(-3.5, 3.5, 21)
_MASSES = np.exp(-(_NODES**2) / 2)
_MOMENTS = (_MASSES / _MASSES.sum() * _NODES ** np.arange(3)[:, None]).T


class Weighed(NamedTuple):
    """Each member's weight with the prior on its heights, and that prior as a scalar update."""

    ranks: Floats
    pull: Floats
    narrowing: Floats


class Heights:
    def __init__(self, anchors: Anchors, settings: Settings) -> None:
        points, start = anchors.positions[~anchors.strays()], settings.start
        low, high = points[:, 2].min(), points[:, 2].max()
        self._is_free, self._given = not settings.motion.planar, settings.heights
        self._walk, is_guessed = settings.odometry.walk, self._is_free and start.on_floor
        self.from_floor, self.rest_height = FROM_FLOOR * is_guessed, start.rest_height
        if self._given:
            self.floor, self.ceiling = self._given
            self._firmness, self._widest = (1 / WALL_M,) * 2, WIDEST * (self.ceiling - self.floor)
            self.rest_height += self.floor
        else:
            self.floor, self.ceiling = min(low, 0.0), max(high, LOW_CEILING_M * start.on_floor)
            # Robots keep under anchors that hang high. Over low ones there may be no ceiling.
            above = ABOVE_M if high - self.floor > LOW_CEILING_M else OPEN_M
            self._firmness = is_guessed / BELOW_M, is_guessed / above
            self._widest = max(WIDEST_M, np.ptp(points, axis=0).max() / 12, above)
            # An anchor at or below the resting body means that z = 0 is not the floor.
            self.from_floor *= FLOOR_AT_ZERO * (low > self.rest_height)
        self.has_sunk = False  # from rest, as a take-off looks with the wrong way up
        self._ground = self.rest_height if self.from_floor else high
        self._rest: tuple[float, Floats] | None = None
        self._way = self.took_off = 0.0  # the latter is the chance that it was from the floor
        self.risen: Floats | None = None  # the odometry from where it rested, after a take-off

    def log_prior(self, lowest: Floats, highest: Floats) -> Floats:
        """That the site allows these heights."""
        beyond = (np.maximum(highest - self.ceiling, 0) * self._firmness[1]) ** 2
        beyond += (np.maximum(self.floor - lowest, 0) * self._firmness[0]) ** 2
        return -FALL * np.log1p(beyond)

    def weighed(self, members: Members) -> Weighed:
        """With the prior, which is counted once and so never enters the members themselves."""
        variance = members.variances[:, HEIGHT]
        nodes = members.mean[:, HEIGHT, None] + np.sqrt(variance)[:, None] * _NODES
        mass, mean, square = (np.exp(self.log_prior(nodes, nodes)) @ _MOMENTS).T
        mean, square = mean / mass, square / mass
        ranks = members.weight + np.minimum(np.log(mass), self.log_prior(*members.heights.T))
        aloft = (members.mean[:, GROUND] - self._ground) * (members.aids[:, 0] == ON)
        ranks -= ALOFT_NATS * np.clip(aloft / OPEN_M, 0.0, 1.0) ** 2
        ranks += members.of_wiring("log_prior")
        return Weighed(ranks, mean / np.sqrt(variance), (1 - square + mean**2) / variance)

    def of_take_off(self, z: float, variance: float) -> tuple[float, float]:
        """The prior on a whole track's first height, as a Gaussian near its estimate."""
        off, wide = self.rest_height - z, variance + REST_SIGMA_M**2
        fit = self.took_off * math.exp(-(off**2) / (2 * wide)) / math.sqrt(2 * math.pi * wide)
        share = fit / (fit + (1 - self.took_off) / OTHER_HEIGHTS_M)
        narrowing = max(share / wide - share * (1 - share) * (off / wide) ** 2, 0.05 / variance)
        return z + share * off / wide / narrowing, max(1 / narrowing - variance, REST_SIGMA_M**2)

    def constrain(self, members: Members) -> None:
        """Keep the members where their linearisation holds: no wider than the site is high, and
        mostly between the heights that are given."""
        z, variance = members.mean[:, HEIGHT], members.variances[:, HEIGHT]
        if variance.max() > self._widest**2:
            narrowing = np.maximum(1 - self._widest**2 / variance, 0.0) / variance
            pull = ((self.floor + self.ceiling) / 2 - z) * narrowing
            members.shift_along(members.covariance[:, HEIGHT].copy(), pull, narrowing)
        for side, wall in zip((1, -1), self._given * self._is_free, strict=False):
            members.weight[:] += np.log(members.cut(side * identity(3)[2], side * wall - WALL_M))
        self.note(members)

    @staticmethod
    def note(members: Members) -> None:
        z, doubt = members.mean[:, HEIGHT], 2 * np.sqrt(members.variances[:, HEIGHT])
        members.heights[:, 0] = np.minimum(members.heights[:, 0], z + doubt)
        members.heights[:, 1] = np.maximum(members.heights[:, 1], z - doubt)

    def watch(self, frame: Keyframe) -> None:
        """Follow the odometry from a start at rest, up to a take-off."""
        odometry = frame.odometry
        if not self.from_floor or (self._rest is None and odometry is None):
            return
        if odometry is None or (self._rest is not None and odometry.increment is None):
            self.from_floor, self.risen = 0.0, None
            return
        t, position = self._rest = self._rest or (frame.t, odometry.position)
        moved = odometry.position - position
        self._way += math.hypot(*odometry.increment.step) if odometry.increment else 0.0
        hurried = frame.t - frame.dt - t < REST_S and np.abs(moved).max() > REST_SIGMA_M
        self.has_sunk = not hurried and moved[2] < -4 * REST_SIGMA_M
        self.from_floor *= not (hurried or self.has_sunk)
        self.risen = moved if self.from_floor and moved[2] > CLIMB_M else None
        self.took_off = self.took_off or self.from_floor * (self.risen is not None)

    def from_the_floor(self, members: Members, frame: Keyframe) -> list[Members]:
        """After a take-off, each member that odometry leads gets a twin that began on the floor."""
        rows = (members.origin == FOUND) & ~members.tried_floor & members.is_led(frame)
        if self.risen is None or not (self.from_floor and rows.any()):
            return []
        members.tried_floor[rows] = True
        twins = members[rows]
        members.weight[rows] += math.log(1 - self.from_floor)
        up, scale = twins.odometry_axes[:, 2], 1 + twins.mean[:, SCALE]
        slope = np.zeros(twins.mean.shape)
        slope[:, HEIGHT], slope[:, SCALE] = 1.0, -up @ self.risen
        slope[:, TILT] = np.cross(up, self.risen)[:, :2]
        off = self.rest_height + scale * (up @ self.risen) - twins.mean[:, HEIGHT]
        across = (slope[:, None] @ twins.covariance)[:, 0]
        variance = (across * slope).sum(axis=1) + REST_SIGMA_M**2
        variance += self._walk**2 * self._way
        fit = -(off**2 / variance + np.log(2 * np.pi * variance)) / 2
        twins.weight[:] += fit + math.log(self.from_floor * OTHER_HEIGHTS_M)
        twins.shift_along(across, off / variance, 1 / variance)
        twins.origin[:] = ON_FLOOR
        return [twins]
