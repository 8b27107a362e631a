"""Runs the online estimator over a recording, causally."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from ugmm_ros.errors import EstimationError, InputError
from ugmm_ros.estimation.frontend.keyframes import COAST_PERIOD_S, MAX_SILENCE_S
from ugmm_ros.estimation.frontend.odometry import POSITION, QUATERNION, T, as_rows
from ugmm_ros.estimation.geometry import matrix_of, turned_quaternions, yaw_of, yaw_rotation
from ugmm_ros.estimation.graph.state import PosePrior
from ugmm_ros.estimation.health import review
from ugmm_ros.estimation.health.status import State
from ugmm_ros.estimation.online import OnlineEstimator
from ugmm_ros.estimation.poses import Due, Tick, trajectory_of
from ugmm_ros.estimation.tracking.step import Record
from ugmm_ros.limits import MAX_DURATION_S
from ugmm_ros.measurements import Anchors, Floats, Odometry, Pile, Recording
from ugmm_ros.memory import Mode, check_size
from ugmm_ros.noise.model import NoiseModel
from ugmm_ros.results import Event, Finding, Residuals, Solution, Status, Trajectory, Verdict
from ugmm_ros.settings import Settings

TICK_S = 0.08
TICKS_AT_ONCE = 128
Progress = Callable[[float], None]
Track = tuple[Trajectory, Counter[State]]  # with the number of poses in each state
Noise = tuple[Residuals, NoiseModel]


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
        emptied: dict[str, Any] = {name: rows[[]] for name, rows in recording.streams().items()}
        self.recording = replace(recording, **emptied)
        self._messages = {name: len(rows) for name, rows in recording.streams().items()}
        self.settings, self.tracker, self._only = settings, self._tracker, only
        self.records: list[Record] = []  # for batch, with the pose that the user gave for the first
        self.start: PosePrior | None = None
        self.ticks: list[Tick] = []
        self.poses: list[Trajectory] = []
        self.states: Counter[State] = Counter()
        self._dues: list[Due] = []
        residuals = Pile(Residuals.empty())
        self.events: list[Event] = []
        self._noted: dict[object, Finding] = {}
        if only != "replay":
            self.tracker.journal = self._keep
        if only != "batch":
            self.tracker.refitter.report = residuals.add
        self.name = recording.name or "the recording"
        try:
            with np.errstate(all="ignore"):
                self._check_size(recording)
                self._play(recording, progress)
                self._carry()
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None
        self.learned = review.learned(self.tracker)
        self._passing(self._reviewed)
        self.tracker.finish()
        self.tracker.journal = lambda *_: None  # a cycle would keep the journal in memory
        self.residuals = residuals.take()
        self._front.discard_pending("after the last keyframe")
        if not self.states:
            causes = [each.text for each in self._noted.values()]
            causes = causes or ["check the anchor ids and positions"]
            dropped = "".join(f", {n} {cause}" for cause, n in self._dropped.most_common(2))
            raise EstimationError(
                f"{self.name}: too few anchors were heard together to "
                f"find a position ({len(recording.uwb)} UWB messages{dropped}); {'; '.join(causes)}"
            )

    def solution(self, mode: Mode, settings: Settings, track: Track, noise: Noise) -> Solution:
        """Around a trajectory and residuals at times of the timeline, which become stamps."""
        (trajectory, states), (residuals, noise_model) = track, noise
        times, shifts = np.array([tick[:2] for tick in self.ticks]).T
        ticks = [self.ticks[row] for row in times.searchsorted(trajectory.t).tolist()]
        if (np.diff(times - shifts) <= 0).any():  # a clock went back: the longest-lived stamps all
            values, counts = np.unique(shifts, return_counts=True)
            shifts[:] = values[counts.argmax()]
        for t in (trajectory.t, residuals.t):
            t -= shifts[np.minimum(times.searchsorted(t), len(times) - 1)]
        found = review.ranked([*review.standing(self.tracker, ever=True), *self._noted.values()])
        warnings = [finding.text for finding in found if finding.verdict > Verdict.GOOD]
        found += tuple(Finding("recording", text) for text in self.recording.warnings)
        found += tuple(Finding("unused_stream", t, Verdict.GOOD) for t in self.recording.unused)
        return Solution(
            mode=mode,
            method=settings.noise.method,
            trajectory=trajectory,
            dead_reckoning=_dead_reckoning(trajectory, ticks),
            noise_model=noise_model,
            residuals=residuals,
            rounds=(),
            best_round=None,
            calibration=self.learned,
            dropped=self.recording.dropped + self._dropped,
            warnings=(*self.recording.warnings, *warnings),
            events=tuple(self.events),
            findings=review.ranked([*found, *review.of_run(states)]),
            messages=self._messages,
        )

    def _keep(self, record: Record) -> None:
        if not self.records or self.records[-1].inertial != record.inertial:
            self.records, self.start = [], self.tracker.start
        self.records.append(record)

    def _passing(self, t: float) -> list[Finding]:
        found = super()._passing(t)
        for each in found:
            self._noted[each.code, each.anchors if len(each.anchors) == 1 else each.text] = each
        return found

    def _publish(self, tick: Tick) -> None:
        self.ticks.append(tick)
        if (step := self.tracker.step) is not None:
            self.states[self._state] += 1
            self._dues += [self._due(step, tick)] if self._only != "batch" else []
        if len(self._dues) >= TICKS_AT_ONCE:
            self._carry()

    def _carry(self) -> None:
        if self._dues:
            poses, self._dues = trajectory_of(self._dues, self.settings), []
            self.poses.append(poses[np.isfinite(poses.position.sum(axis=1) + poses.bound_xy)])

    def _play(self, recording: Recording, progress: Progress | None) -> None:
        sensor = "odometry" if len(recording.odometry) else "imu"
        names = dict.fromkeys([sensor, "uwb", *recording.streams()])
        streams = {name: _steady(getattr(recording, name)) for name in names}
        times = self._tick_times(np.sort(np.r_[streams[sensor].received, streams["uwb"].received]))
        arrivals = {name: _arrivals(rows, times) for name, rows in streams.items() if len(rows)}
        for index, now in enumerate(times.tolist()):
            for name, each in arrivals.items():
                # An IMU that led until the odometry came would split the batch.
                waits = name == "imu" != sensor and not self._front.track.epoch
                if len(rows := next(each)) and not waits:
                    getattr(self, "_add_rows" if name == "odometry" else f"add_{name}")(rows)
            self.update(now)
            if self._events:
                self.events += self.take_events()
            if progress is not None and index % 50 == 0:
                progress(index / len(times))
        for name, cause in (("uwb", "keyframe"), (sensor, "pose")):
            is_after = streams[name].received > times.max(initial=-np.inf)
            self._dropped[f"{name} after the last {cause}"] += int(is_after.sum())

    def _check_size(self, recording: Recording) -> None:
        uwb, period, mode = recording.uwb, self.settings.solver.keyframe_period_s, self._only
        period = period if len(recording.odometry) else min(period, COAST_PERIOD_S)
        gaps = np.diff((recording.odometry or uwb).received)
        longest = period if len(recording.odometry) else MAX_SILENCE_S  # that makes keyframes
        keyframes, shared = float(np.nansum(gaps.clip(0.0, longest))) / period, 0
        if mode == "batch":
            heard = np.isin(self.tracker.models.anchors.ids, uwb.id_b).sum()
            shared = int(heard) * len(self.tracker.belief.layout.bias_map.amplitudes)
        check_size(mode or "replay", self._messages, keyframes, shared)

    def _tick_times(self, arrivals: Floats) -> Floats:
        """A steady beat, but for long silences. It ends before the last message, so that cutting
        a recording short changes no pose."""
        starts = np.flatnonzero(np.diff(arrivals, prepend=-np.inf) > MAX_SILENCE_S + 1)
        ends = np.r_[arrivals[starts[1:] - 1] + MAX_SILENCE_S + 1, arrivals[-1:]]
        if (ends - arrivals[starts]).sum() > MAX_DURATION_S:
            hours = MAX_DURATION_S // 3600
            raise InputError(f"it lasts over {hours} hours; check its stamps, or split it")
        counts = np.ceil((ends - arrivals[starts]) / TICK_S - 1e-4)
        beats = [t + TICK_S * np.arange(n) for t, n in zip(arrivals[starts], counts, strict=True)]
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
    poses, model = Trajectory.concatenate(run.poses), run.tracker.noise_model()
    return run.solution("replay", run.settings, (poses, run.states), (run.residuals, model))


def _arrivals(stream: Any, times: Floats) -> Iterator[Any]:
    """For each time, the messages since the one before. Odometry comes `as_rows`."""
    ends = [0, *np.searchsorted(stream.received, times, side="right").tolist()]
    for tick in range(0, len(times), TICKS_AT_ONCE):
        some = ends[tick : tick + TICKS_AT_ONCE + 1]
        block, first = stream[some[0] : some[-1]], some[0]
        block = as_rows(block) if isinstance(block, Odometry) else block
        yield from (block[a - first : b - first] if b > a else () for a, b in pairwise(some))


def _steady(stream: Any) -> Any:
    """With arrivals that never go back: a lone absurd one is replaced, a step back closed up."""
    if len(received := stream.received) < 3:
        return stream.with_columns(received=np.sort(np.nan_to_num(received, posinf=0, neginf=0)))
    padded = np.nan_to_num(np.r_[received[2], received, received[-3]], nan=np.inf)
    middle = np.sort([padded[:-2], padded[1:-1], padded[2:]], axis=0)[1]
    received = np.where(np.abs(padded[1:-1] - middle) > MAX_SILENCE_S, middle, padded[1:-1])
    steps = np.diff(received, prepend=received[0])
    received -= np.cumsum(np.where(steps < -1.0, steps, 0.0))
    return stream.with_columns(received=np.maximum.accumulate(received))


def _dead_reckoning(trajectory: Trajectory, ticks: list[Tick]) -> Trajectory | None:
    """The odometry, laid onto the estimate where that is first `tracking`."""
    rows = [k for k, (t, _, row, _) in enumerate(ticks) if row is not None and row[T] == t]
    if not rows:
        return None
    odometry, estimate = np.array([ticks[row].odometry for row in rows]), trajectory[rows]
    at = int((estimate.status == Status.TRACKING).argmax())
    turn = matrix_of(estimate.quaternion[at]) @ matrix_of(odometry[at, QUATERNION]).T
    turn = yaw_rotation(float(yaw_of(turn)))
    position = (odometry[:, POSITION] - odometry[at, POSITION]) @ turn.T + estimate.position[at]
    quaternion = turned_quaternions(turn, odometry[:, QUATERNION])
    status = np.full(len(rows), Status.DEAD_RECKONING)
    return Trajectory(estimate.t, position, quaternion, 0 * estimate.covariance, status)
