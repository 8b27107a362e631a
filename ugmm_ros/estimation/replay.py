"""Runs the online estimator over a recording, causally."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ugmm_ros.errors import EstimationError, InputError
from ugmm_ros.estimation.frontend.keyframes import MAX_SILENCE_S
from ugmm_ros.estimation.frontend.odometry import POSITION, QUATERNION
from ugmm_ros.estimation.geometry import matrix_of, turned_quaternions, yaw_of, yaw_rotation
from ugmm_ros.estimation.graph.motion_factor import Drive
from ugmm_ros.estimation.graph.residuals import reported
from ugmm_ros.estimation.graph.state import States
from ugmm_ros.estimation.graph.uwb_factor import Sightings, blocks
from ugmm_ros.estimation.online import OnlineEstimator
from ugmm_ros.estimation.tracking.journal import Journal, Tick
from ugmm_ros.limits import MAX_DURATION_S
from ugmm_ros.measurements import Anchors, Floats, Recording
from ugmm_ros.noise.model import NoiseModel
from ugmm_ros.results import UNKNOWN_ANGLE_VARIANCE, Event, Residuals, Solution, Status, Trajectory
from ugmm_ros.settings import Settings

TICK_S = 0.08
Progress = Callable[[float], None]


class Replay(OnlineEstimator):
    """An online estimator that has been through a whole recording, and kept a journal of it."""

    def __init__(
        self,
        recording: Recording,
        anchors: Anchors,
        settings: Settings,
        noise_model: NoiseModel | None,
        progress: Progress | None,
    ) -> None:
        super().__init__(anchors, settings, noise_model)
        self.recording, self.settings, self.tracker = recording, settings, self._tracker
        self.journal = self._journal = Journal()
        self.events: list[Event] = []
        self._play(progress)
        self._front.discard_pending("after the last keyframe")
        self.journal.warnings |= self._front.screen.warnings()
        if not any(tick.estimate for tick in self.journal.ticks):
            causes = [*self.journal.warnings.values()] or ["check the anchor ids and positions"]
            dropped = "".join(f", {n} {cause}" for cause, n in self._dropped.most_common(2))
            raise EstimationError(
                f"{recording.name or 'the recording'}: too few anchors were heard together to "
                f"find a position ({len(recording.uwb)} UWB messages{dropped}); {'; '.join(causes)}"
            )

    def solution(self, trajectory: Trajectory, ticks: list[Tick], **parts: object) -> Solution:
        """The parts that replay and batch share, around a trajectory with a row for each tick."""
        shifts = self.stamp_shifts(ticks)
        trajectory.t[:] -= shifts
        residuals = parts["residuals"]
        assert isinstance(residuals, Residuals)
        later = np.minimum(np.searchsorted([tick.t for tick in ticks], residuals.t), len(ticks) - 1)
        residuals.t[:] -= shifts[later]
        defaults = {
            "method": self.settings.noise.method,
            "trajectory": trajectory,
            "dead_reckoning": _dead_reckoning(trajectory, ticks),
            "dropped": self.recording.dropped + self._dropped,
            "warnings": (*self.recording.warnings, *self.journal.warnings.values()),
            "events": tuple(self.events),
        }
        return Solution(**(defaults | parts))  # type: ignore[arg-type]

    @staticmethod
    def stamp_shifts(ticks: list[Tick]) -> Floats:
        """Timeline minus stamp. If a clock went back, the one that served longest stamps all."""
        t, shifts = np.array([tick[:2] for tick in ticks]).T
        if (np.diff(t - shifts) > 0).all():
            return shifts
        values, counts = np.unique(shifts, return_counts=True)
        return np.full(len(t), values[counts.argmax()])

    def _play(self, progress: Progress | None) -> None:
        odometry, uwb = self.recording.odometry, self.recording.uwb
        odometry = replace(odometry, received=_steady(odometry.received))
        uwb = replace(uwb, received=_steady(uwb.received))
        times = self._tick_times(np.sort(np.concatenate([odometry.received, uwb.received])))
        odometry_ends = np.searchsorted(odometry.received, times, side="right").tolist()
        uwb_ends = np.searchsorted(uwb.received, times, side="right").tolist()
        odometry_start = uwb_start = 0
        for index, now in enumerate(times.tolist()):
            odometry_end, uwb_end = odometry_ends[index], uwb_ends[index]
            if odometry_end > odometry_start:
                self.add_odometry(odometry[odometry_start:odometry_end])
            if uwb_end > uwb_start:
                self.add_uwb(uwb[uwb_start:uwb_end])
            odometry_start, uwb_start = odometry_end, uwb_end
            self.update(now)
            if self._events:
                self.events += self.take_events()
            if progress is not None and index % 50 == 0:
                progress(index / len(times))
        self._dropped["uwb after the last keyframe"] += len(uwb) - uwb_start
        self._dropped["odometry after the last pose"] += len(odometry) - odometry_start

    def _tick_times(self, arrivals: Floats) -> Floats:
        """A steady beat, but for long silences. It ends before the last message, so that cutting
        a recording short changes no pose."""
        starts = np.r_[0, np.flatnonzero(np.diff(arrivals) > MAX_SILENCE_S + 1) + 1][
            : len(arrivals)
        ]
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
    run = Replay(recording, anchors, settings or Settings(), noise_model, progress)
    ticks = [tick for tick in run.journal.ticks if tick.estimate]
    rows = [(t, e.position, e.quaternion, e.covariance, e.status) for t, *_, e in ticks if e]
    return run.solution(
        Trajectory(*map(np.array, zip(*rows, strict=True))),
        ticks,
        mode="replay",
        noise_model=run.noise_model,
        residuals=Residuals.concatenate(list(_residuals(run))),
        rounds=(),
        best_round=None,
        calibration=run.tracker.learned(),
    )


def _residuals(run: Replay) -> Iterator[Residuals]:
    factor = run.tracker.factor
    solved = [(step, step.state) for step in run.journal.steps if step.state is not None]
    for rows in blocks(len(solved), len(factor.anchors)):
        seen = Sightings.stack(
            [
                step.frame.sightings(step.drive is not Drive.COAST, step.novelty, run.settings)
                for step, _ in solved[rows]
            ]
        )
        states = States.concatenate([state for _, state in solved[rows]])
        yield reported(factor.anchors, seen, states, factor.linearize(seen, states))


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
    rows = [
        i for i, tick in enumerate(ticks) if tick.odometry is not None and tick.odometry_t == tick.t
    ]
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
