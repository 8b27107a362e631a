"""Runs the online estimator over a recording, causally."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import groupby, pairwise
from typing import Any

import numpy as np

from ugmm_ros.errors import EstimationError, InputError
from ugmm_ros.estimation.frontend.keyframes import COAST_PERIOD_S, MAX_SILENCE_S
from ugmm_ros.estimation.frontend.odometry import POSITION, QUATERNION, T, as_rows
from ugmm_ros.estimation.geometry import matrix_of, turned_quaternions, yaw_of, yaw_rotation
from ugmm_ros.estimation.graph.calibration import Belief
from ugmm_ros.estimation.graph.residuals import reported
from ugmm_ros.estimation.health import review
from ugmm_ros.estimation.motion.ticks import Tick
from ugmm_ros.estimation.online import OnlineEstimator
from ugmm_ros.estimation.poses import Due, carried
from ugmm_ros.estimation.tracking.step import Step
from ugmm_ros.limits import MAX_DURATION_S
from ugmm_ros.measurements import Anchors, Floats, Imu, Odometry, Pile, Recording, Uwb
from ugmm_ros.memory import Mode, check_size
from ugmm_ros.noise.model import NoiseModel
from ugmm_ros.results import (
    UNKNOWN_ANGLE_VARIANCE,
    Event,
    Finding,
    Residuals,
    Solution,
    Status,
    Trajectory,
    Verdict,
)
from ugmm_ros.settings import Settings

TICK_S = 0.08
TICKS_AT_ONCE = 128
Progress = Callable[[float], None]


class Replay(OnlineEstimator):
    """An online estimator that has been through a whole recording, and kept a journal of it.

    The journal has what replay needs and what batch needs, or `only` one's.
    """

    def __init__(
        self,
        recording: Recording,
        anchors: Anchors,
        settings: Settings,
        noise_model: NoiseModel | None,
        progress: Progress | None,
        only: Mode | None = None,
    ) -> None:
        super().__init__(anchors, settings, noise_model)
        self.recording = replace(  # all but its data
            recording, uwb=Uwb.empty(), odometry=Odometry.empty(), imu=Imu.empty()
        )
        self.settings, self.tracker, self._only = settings, self._tracker, only
        self.steps: list[Step] = []
        self.ticks: list[Tick] = []
        self.poses: list[Trajectory] = []  # each has the number of its tick for a time
        self._dues: dict[int, Due] = {}
        self._residuals = Pile(Residuals.empty())
        self.events: list[Event] = []
        self._noted: dict[object, Finding] = {}
        self.tracker.retire = self._keep
        self._check_size(recording)
        with np.errstate(all="ignore"):
            self._play(recording, progress)
            self._carry()
        self.learned = self._learned()
        self._passing(self._reviewed)
        self.tracker.finish()
        self.tracker.retire = lambda step: None  # a cycle would keep the journal in memory
        self.residuals = self._residuals.take()
        self._front.discard_pending("after the last keyframe")
        if not self.poses:
            causes = [each.text for each in self._noted.values()]
            causes = causes or ["check the anchor ids and positions"]
            dropped = "".join(f", {n} {cause}" for cause, n in self._dropped.most_common(2))
            raise EstimationError(
                f"{recording.name or 'the recording'}: too few anchors were heard together to "
                f"find a position ({len(recording.uwb)} UWB messages{dropped}); {'; '.join(causes)}"
            )

    def solution(
        self, trajectory: Trajectory, ticks: list[Tick], belief: Belief, **parts: object
    ) -> Solution:
        """The parts that replay and batch share, around a trajectory with a row for each tick."""
        shifts = self.stamp_shifts(ticks)
        trajectory.t[:] -= shifts
        residuals = parts["residuals"]
        assert isinstance(residuals, Residuals)
        later = np.minimum(np.searchsorted([tick.t for tick in ticks], residuals.t), len(ticks) - 1)
        residuals.t[:] -= shifts[later]
        found = [*review.standing(self.tracker, belief), *self._noted.values()]
        found += review.of_drops(self.steps, self.tracker.models.inertial)
        warnings = [
            finding.text for finding in review.ranked(found) if finding.verdict > Verdict.GOOD
        ]
        found += [Finding("recording", text) for text in self.recording.warnings]
        defaults = {
            "method": self.settings.noise.method,
            "trajectory": trajectory,
            "dead_reckoning": _dead_reckoning(trajectory, ticks),
            "dropped": self.recording.dropped + self._dropped,
            "warnings": (*self.recording.warnings, *warnings),
            "events": tuple(self.events),
            "findings": review.ranked(found + review.of_run(trajectory)),
        }
        return Solution(**(defaults | parts))  # type: ignore[arg-type]

    def _keep(self, step: Step) -> None:
        node, step.node, step.trail = step.node, None, None
        if self._only == "replay" and self.steps and self.steps[-1].hypothesis is step.hypothesis:
            self.steps.pop()  # its findings need only the hypotheses
        self.steps.append(step)
        if self._only != "batch" and node is not None and node.fitted is not None:
            self._residuals.add(reported(self._anchors, node.seen, node.state, node.fitted))

    def _passing(self, t: float) -> list[Finding]:
        found = super()._passing(t)
        for each in found:
            if each not in review.DROPPED:  # hindsight may clear the sensor
                self._noted[each.code, each.anchors if len(each.anchors) == 1 else each.text] = each
        return found

    def _due(self, step: Step | None, tick: Tick) -> Due | None:
        if self._only == "batch" and self.poses:  # it is enough for batch that there are some
            return None
        return super()._due(step, tick)

    def _estimate(self, due: Due | None, tick: Tick) -> None:
        if due is not None:
            self._dues[len(self.ticks)] = due
        self.ticks.append(tick)
        if len(self._dues) >= TICKS_AT_ONCE:
            self._carry()

    def _carry(self) -> None:
        for _, alike in groupby(self._dues.items(), lambda entry: entry[1].way.drive):
            rows, dues = zip(*alike, strict=True)
            position, covariance = carried(dues, self.settings)
            is_finite = np.isfinite(position.sum(axis=1) + covariance.sum(axis=(1, 2)))
            quaternion = np.array([due.quaternion for due in dues])
            status = np.array([due.status for due in dues])
            poses = Trajectory(np.array(rows), position, quaternion, covariance, status)
            self.poses += [poses[is_finite]] if is_finite.any() else []
        self._dues.clear()

    @staticmethod
    def stamp_shifts(ticks: list[Tick]) -> Floats:
        """Timeline minus stamp. If a clock went back, the one that served longest stamps all."""
        t, shifts = np.array([tick[:2] for tick in ticks]).T
        if (np.diff(t - shifts) > 0).all():
            return shifts
        values, counts = np.unique(shifts, return_counts=True)
        return np.full(len(t), values[counts.argmax()])

    def _play(self, recording: Recording, progress: Progress | None) -> None:
        name = "odometry" if len(recording.odometry) else "imu"
        sensor, uwb = (
            x.with_columns(received=_steady(x.received))
            for x in (getattr(recording, name), recording.uwb)
        )
        times = self._tick_times(np.sort(np.concatenate([sensor.received, uwb.received])))
        add: Any = self._add_rows if name == "odometry" else self.add_imu
        motions = _arrivals(sensor, times, as_rows if name == "odometry" else lambda rows: rows)
        beats = zip(times.tolist(), motions, _arrivals(uwb, times, lambda rows: rows), strict=True)
        for index, (now, moved, heard) in enumerate(beats):
            if moved is not None:
                add(moved)
            if heard is not None:
                self.add_uwb(heard)
            self._update(now)
            if self._events:
                self.events += self.take_events()
            if progress is not None and index % 50 == 0:
                progress(index / len(times))
        end = times.max(initial=-np.inf)
        self._dropped["uwb after the last keyframe"] += int((uwb.received > end).sum())
        self._dropped[f"{name} after the last pose"] += int((sensor.received > end).sum())

    def _check_size(self, recording: Recording) -> None:
        uwb, period, mode = recording.uwb, self.settings.solver.keyframe_period_s, self._only
        period = period if len(recording.odometry) else min(period, COAST_PERIOD_S)
        with np.errstate(invalid="ignore"):
            gaps = np.diff((recording.odometry or uwb).received)
        longest = period if len(recording.odometry) else MAX_SILENCE_S  # that makes keyframes
        keyframes, shared = float(np.nansum(gaps.clip(0.0, longest))) / period, 0
        if mode == "batch":
            heard = np.count_nonzero(np.bincount(self._anchors.index(uwb.id_b) + 1)[1:])
            shared = int(heard) * len(self.tracker.belief.layout.bias_map.amplitudes)
        rows = len(uwb), len(recording.odometry), len(recording.imu)
        try:
            check_size(mode or "replay", *rows, keyframes, shared)
        except InputError as error:
            raise InputError(f"{recording.name or 'the recording'}: {error}") from None

    def _tick_times(self, arrivals: Floats) -> Floats:
        """A steady beat, but for long silences. It ends before the last message, so that cutting
        a recording short changes no pose."""
        starts = np.flatnonzero(np.diff(arrivals, prepend=-np.inf) > MAX_SILENCE_S + 1)
        ends = np.r_[arrivals[starts[1:] - 1] + MAX_SILENCE_S + 1, arrivals[-1:]]
        if (ends - arrivals[starts]).sum() > MAX_DURATION_S:
            raise InputError(
                f"{self.recording.name or 'the recording'}: it lasts over "
                f"{MAX_DURATION_S // 3600} hours; check its stamps, or split it"
            )
        beats = [
            start + TICK_S * np.arange(math.ceil((end - start) / TICK_S - 1e-4))
            for start, end in zip(arrivals[starts], ends, strict=True)
        ]
        return np.concatenate([np.empty(0), *beats]) + 1e-6


def replay(
    recording: Recording,
    anchors: Anchors,
    settings: Settings | None = None,
    noise_model: NoiseModel | None = None,
    progress: Progress | None = None,
) -> Solution:
    """Each pose as the live node would have published it. `progress` gets the fraction done."""
    run = Replay(recording, anchors, settings or Settings(), noise_model, progress, "replay")
    del recording  # which frees it, unless the caller keeps it
    return as_published(run)


def as_published(run: Replay) -> Solution:
    """The solution of an online pass."""
    poses = Trajectory.concatenate(run.poses)
    ticks = [run.ticks[row] for row in poses.t.tolist()]
    belief = run.tracker.belief
    return run.solution(
        replace(poses, t=np.array([tick.t for tick in ticks])),
        ticks,
        belief,
        mode="replay",
        noise_model=run.tracker.models.noise.model(belief.bias_map),
        residuals=run.residuals,
        rounds=(),
        best_round=None,
        calibration=run.learned,
    )


def _arrivals(stream: Any, times: Floats, prepared: Callable[[Any], Any]) -> Iterator[Any]:
    """For each time, the messages since the one before or else None; `prepared` many at once."""
    ends = [0, *np.searchsorted(stream.received, times, side="right").tolist()]
    for tick in range(0, len(times), TICKS_AT_ONCE):
        some = ends[tick : tick + TICKS_AT_ONCE + 1]
        block, first = prepared(stream[some[0] : some[-1]]), some[0]
        yield from (block[a - first : b - first] if b > a else None for a, b in pairwise(some))


def _steady(received: Floats) -> Floats:
    """Arrival times that never go back: a lone absurd one is replaced, a step back closed up."""
    if len(received) < 3:
        return np.sort(np.nan_to_num(received, posinf=0.0, neginf=0.0))
    padded = np.nan_to_num(np.r_[received[2], received, received[-3]], nan=np.inf)
    middle = np.sort([padded[:-2], padded[1:-1], padded[2:]], axis=0)[1]
    received = np.where(np.abs(padded[1:-1] - middle) > MAX_SILENCE_S, middle, padded[1:-1])
    steps = np.diff(received, prepend=received[0])
    return np.maximum.accumulate(received - np.cumsum(np.where(steps < -1.0, steps, 0.0)))


def _dead_reckoning(trajectory: Trajectory, ticks: list[Tick]) -> Trajectory | None:
    """The odometry, laid onto the estimate where that first knows its yaw."""
    rows = [k for k, (t, _, row, _) in enumerate(ticks) if row is not None and row[T] == t]
    if not rows:
        return None
    odometry, estimate = np.array([ticks[row].odometry for row in rows]), trajectory[rows]
    at = int((estimate.covariance[:, 5, 5] < UNKNOWN_ANGLE_VARIANCE).argmax())
    turn = matrix_of(estimate.quaternion[at]) @ matrix_of(odometry[at, QUATERNION]).T
    turn = yaw_rotation(float(yaw_of(turn)))
    position = (odometry[:, POSITION] - odometry[at, POSITION]) @ turn.T + estimate.position[at]
    quaternion = turned_quaternions(turn, odometry[:, QUATERNION])
    status = np.full(len(rows), Status.DEAD_RECKONING)
    return Trajectory(estimate.t, position, quaternion, 0 * estimate.covariance, status)
