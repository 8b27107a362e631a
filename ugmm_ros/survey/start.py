"""Finds tracks and anchors that are near enough for the graph to take over.

Odometry drifts, so each walk is taken in growing parts. After each, every anchor is searched for
anew along the track so far, and a graph with few measurements and no bias map mends that track.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ugmm_ros.errors import EstimationError
from ugmm_ros.estimation.geometry import (
    exp_rotations,
    length,
    matrix_of,
    spread,
    yaw_of,
    yaw_rotation,
)
from ugmm_ros.estimation.graph.state import SENSOR_TERMS, PosePrior, States
from ugmm_ros.estimation.motion.links import SCALE, TILT_SIGMA_RAD, YAW_DRIFT, planar_height
from ugmm_ros.estimation.motion.sighter import CLIMB_WEIGHT
from ugmm_ros.estimation.replay import Replay
from ugmm_ros.measurements import Anchors, Floats, Recording
from ugmm_ros.noise.bias_map import RANGE_OFFSET, RANGE_SCALE
from ugmm_ros.noise.learner import LEVEL_SIGMAS, OUTLIER_SIGMAS
from ugmm_ros.settings import Settings
from ugmm_ros.survey import search
from ugmm_ros.survey.graph import Leg, SurveyGraph, Values
from ugmm_ros.survey.prior import Prior
from ugmm_ros.survey.search import MISS_LEVELS, Sample
from ugmm_ros.survey.walks import Walk

FIRST_PART_M, FIRST_PART_RAD = 40.0, 0.1  # it ends after this way, or drift, whichever is later
COARSE = {"bias.map_sigma": 0.0, "noise.anchor_delays": False}
COARSE_ROWS = 12  # of a keyframe
LEAST_LOOKS = 1.0  # to look for an anchor at all
MOVE_NATS = 3.0  # by which another place must be better
SEARCHES = 3
PINNED_M, PINNED_RAD, FREE_M, FREE_RAD = 1e-3, 1e-4, 1e3, 3.0


class Start:
    """`values` has the states of the walks that were added, and the points that are `placed`."""

    def __init__(self, prior: Prior, settings: Settings) -> None:
        self.prior, self.settings, self.placed = prior, settings, prior.in_file.copy()
        self.walks: list[Walk] = []
        self.values = Values(
            np.nan_to_num(prior.written), [], np.zeros((0, SENSOR_TERMS)), np.zeros(0)
        )
        self._offset = self._scale = 0.0  # of the ranges
        self._origin: States | None = None  # the first keyframe, where that defines the frame

    def add(self, walk: Walk, recording: Recording) -> bool:
        """False if the walk shares too few anchors with what is known to be laid among them."""
        if not self._grow(walk, recording):
            return False
        heard = self.usable()[0].heard(len(self.placed)) > 0
        is_doubted = self.prior.is_doubted(self.values.points, heard)
        if is_doubted and len(self.walks) == 1 and walk.has_odometry:
            self._begin_without_file(walk, recording)
        return True

    def _begin_without_file(self, walk: Walk, recording: Recording) -> None:
        """Too many of its entries may be wrong to lay a walk among them: find the shape first."""
        free = Start(Prior(self.prior.ids, None), self.settings)
        if not free._grow(walk, recording) or free.usable()[1] > self.usable()[1]:
            return
        yaw, shift = self.prior.placing(free.values.points, free.placed)
        shift[2] *= not self.settings.motion.planar
        points = free.values.points @ yaw_rotation(yaw).T + shift
        points[~free.placed] = np.nan_to_num(self.prior.written)[~free.placed]
        states = [moved(free.values.states[0], yaw, shift)]
        self.values = replace(free.values, points=points, states=states)
        self.placed = free.placed | self.prior.in_file
        self._offset, self._scale = free._offset, free._scale
        self.prior.follow(self._everything())
        self.prior.match(points)
        self._mend()

    def _grow(self, walk: Walk, recording: Recording) -> bool:
        way = np.cumsum(np.linalg.norm(np.diff(walk.reckoned, axis=0), axis=1))
        drift_s = FIRST_PART_RAD / max(self.settings.odometry.yaw_drift_sigma, 1e-3)
        count = max(way.searchsorted(FIRST_PART_M), walk.t.searchsorted(walk.t[0] + drift_s))
        count = max(count, walk.keyframe[min(search.POSE_ROWS // 3, len(walk.keyframe) - 1)] + 1)
        count = len(walk.t) if 1.5 * count > len(walk.t) or not walk.has_odometry else int(count)
        states = self._laid(walk, count) if walk.has_odometry else self._tracked(walk, recording)
        if states is None:
            return False
        self.walks.append(walk)
        old = self.values
        sensors = np.vstack([old.sensors, np.zeros(SENSOR_TERMS)])
        self.values = replace(old, states=[*old.states, states], sensors=sensors)
        while True:
            for attempt in range(SEARCHES):
                if not self._search() and attempt:
                    break
                terms = self._mend()
            *others, states = self.values.states
            if len(states) == len(walk.t):
                return True
            count = len(walk.t) if 3 * len(states) > len(walk.t) else 2 * len(states)
            self.values = replace(
                self.values, states=[*others, _extended(states, walk, count, terms)]
            )

    def usable(self) -> tuple[Sample, float]:
        """The measurements between placed anchors, and their noise level."""
        sample = self._everything().among(self.placed)
        return sample, sample.level(self.values.points)

    def graph(self, coarse: bool) -> tuple[SurveyGraph, float]:
        """Over all that was added, and the noise level that it expects."""
        points, level, legs = self.values.points, self.usable()[1], list[Leg]()
        for walk, states in zip(self.walks, self.values.states, strict=True):
            sample = self._sample(walk, states)
            kept = self.placed[sample.b] & (self.placed[sample.a] | (sample.a < 0))
            kept &= np.abs(sample.residual(points)) < 2 * OUTLIER_SIGMAS * level
            if coarse:
                crowd = np.bincount(walk.keyframe)[walk.keyframe[: len(kept)]]
                kept &= np.random.default_rng(0).random(len(kept)) * crowd < COARSE_ROWS
            start = PosePrior.around(states[[0]], FREE_M, FREE_RAD, TILT_SIGMA_RAD)
            if self._origin is not None and not legs:
                start = PosePrior.around(self._origin, PINNED_M, PINNED_RAD, TILT_SIGMA_RAD)
            legs.append(Leg(walk.frames_with(kept, len(states)), walk.drives, start))
        sigma = float(np.clip(level / (1.0 if coarse else LEVEL_SIGMAS), 0.005, 10.0))
        changes = {"noise.sigma": sigma} if coarse or self.settings.noise.learn_level else {}
        settings = self.settings.updated(changes | (COARSE if coarse else {}))
        return SurveyGraph(legs, points, self.prior, settings, self._laps()), level

    def take(self, graph: SurveyGraph, values: Values) -> None:
        self.values = values
        self._offset, self._scale = graph.tag_terms(values)[[RANGE_OFFSET, RANGE_SCALE]].tolist()

    def _laps(self) -> float:
        """How often the tracks pass each place that they pass, as far as UWB's errors can tell."""
        if not (size := self.settings.noise.correlation_length):
            return 1.0
        tracks = [each.position * [1, 1, CLIMB_WEIGHT] / size for each in self.values.states]
        way = sum(np.minimum(length(np.diff(track, axis=0)), 1.0).sum() for track in tracks)
        return float(way) / len(np.unique(np.concatenate(tracks).round(), axis=0))

    def _everything(self) -> Sample:
        parts = zip(self.walks, self.values.states, strict=True)
        return Sample.concatenate([self._sample(walk, states) for walk, states in parts])

    def _sample(self, walk: Walk, states: States) -> Sample:
        """With the ranges' offset and scale taken out."""
        tags = walk.tags(states)
        uwb = walk.uwb[: len(tags)]
        value = np.where(uwb.id_a < 0, uwb.value - self._offset, uwb.value) / (1 + self._scale)
        return Sample(tags, uwb.id_a, uwb.id_b, value, walk.looks[: len(tags)])

    def _laid(self, walk: Walk, count: int) -> States | None:
        """The odometry of the first keyframes, in the world."""
        settings, states = self.settings, _level(walk.reckoned[:count].copy(), walk.t)
        if settings.motion.planar:
            states.position[:, 2] = planar_height(settings)
        if self.placed.any():
            sample = self._sample(walk, states).among(self.placed)
            if np.count_nonzero(sample.heard(len(self.placed))) < 3:
                return None
            yaw, shift, offset = search.pose_of_walk(
                sample, self.values.points, settings.motion.planar
            )
            self._offset += offset * (not self.walks)
            return moved(states, yaw, shift)
        if (pose := settings.initial_pose) and (first := walk.frames[0].odometry):
            yaw = float(yaw_of(matrix_of(np.array(pose[3:])) @ first.odom_R_body.T))
            states = moved(states, yaw, pose[:3] - yaw_rotation(yaw) @ states.position[0])
        self._origin = states[[0]]
        return states

    def _tracked(self, walk: Walk, recording: Recording) -> States | None:
        """With no odometry, the online estimator's track among the anchors as they are known."""
        if not self.placed.any():
            return None
        anchors = Anchors(self.prior.ids[self.placed], self.values.points[self.placed])
        try:
            records = Replay(recording, anchors, self.settings, None, None, "batch").records
        except EstimationError:
            return None
        known = np.array([[each.frame.t, *each.members.position[each.leader]] for each in records])
        track = [np.interp(walk.t, known[:, 0], axis) for axis in known.T[1:]]
        return _level(np.column_stack(track), walk.t)

    def _search(self) -> bool:
        """Put each anchor at the best place for it. Returns whether any has moved."""
        sample, prior, points = self._everything(), self.prior, self.values.points.copy()
        prior.follow(sample)
        if not self.placed.any() and (sample.a >= 0).mean() > 0.5:
            rows, found = search.site_of_tdoa(sample, prior.vague_centre, prior.vague_sigma)
            points[rows], self.placed[rows] = found, True
        known, changed = sample.among(self.placed), False
        level = known.level(points) if len(known) else 0.0
        # The worst go first, before their TDOA can drag a sound one away.
        heard, misses = sample.heard(len(points)), known.misses(points, level)
        order = [row for row in np.lexsort((-heard, -misses)).tolist() if heard[row]]
        # TDOA can place an anchor only after one that it is paired with.
        for row in order + [row for row in order if not self.placed[row]]:
            own = sample.of(row).among(self.placed | (np.arange(len(points)) == row))
            if own.looks.sum() >= LEAST_LOOKS:
                place = self._best_place(row, own.as_ranges(row, points), points[row], level)
                is_far = bool(length(place - points[row]) > MISS_LEVELS * level)
                changed |= is_far or not self.placed[row]
                points[row], self.placed[row] = place, True
        if not self.placed.any():
            raise EstimationError("the walk is too short to place any anchor; walk further")
        prior.match(points)
        self.values = replace(self.values, points=points)
        return changed

    def _best_place(self, row: int, ranges: Sample, present: Floats, level: float) -> Floats:
        prior, ranges = self.prior, ranges.thinned(2 * search.ANCHOR_ROWS)
        vague = prior.vague_centre[row], prior.vague_sigma[row]
        found = search.places_of_anchor(ranges, *vague, level)
        places = np.vstack([present, found, prior.written[prior.in_file]])
        residual = ranges.missed_from(places)
        level = max(level, float(spread(residual).min()), search.LEAST_LEVEL_M)
        cost = search.misfit(residual, ranges.looks, level) + prior.cost_at(row, places)
        cost[0] -= MOVE_NATS if self.placed[row] else -np.inf
        return places[cost.argmin()]

    def _mend(self) -> Floats:
        """Solve the coarse graph, again while its noise falls. Returns the last sensor terms."""
        before = np.inf
        for _ in range(5):
            graph, level = self.graph(coarse=True)
            if level > 0.7 * before:
                break
            self.take(graph, graph.solve(graph.adopt(self.values), 10).values)
            self.prior.match(self.values.points)
            before = level
        return graph.sensor_terms(self.values)[-1]


def moved(states: States, yaw: float, shift: Floats) -> States:
    turn = yaw_rotation(yaw)
    return States(
        turn @ states.rotation, states.position @ turn.T + shift, states.velocity @ turn.T
    )


def _level(position: Floats, t: Floats) -> States:
    velocity = np.gradient(position, t[: len(position)], axis=0)
    return States(np.tile(np.eye(3), (len(position), 1, 1)), position, velocity)


def _extended(states: States, walk: Walk, count: int, terms: Floats) -> States:
    """Carried on to `count` keyframes by the odometry, less its errors as learned so far."""
    last = len(states) - 1
    t, steps = walk.t[last:count], np.diff(walk.reckoned[last:count], axis=0) * (1 + terms[SCALE])
    yaws = yaw_of(states.rotation[last]) + terms[YAW_DRIFT] * (t - t[0])
    rotation = exp_rotations(np.outer(yaws, [0.0, 0.0, 1.0]))
    steps = np.einsum("nij,nj->ni", rotation[:-1], steps)
    position = states.position[last] + np.cumsum(steps, axis=0)
    return States.concatenate([states, States(rotation[1:], position, steps / np.diff(t)[:, None])])
