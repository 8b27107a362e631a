"""Cuts recordings into walks: keyframes that one odometry frame leads through."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ugmm_ros.errors import EstimationError, InputError
from ugmm_ros.estimation.frontend.keyframes import Keyframe
from ugmm_ros.estimation.frontend.uwb_screen import RADIO_RANGE_M
from ugmm_ros.estimation.graph.state import States
from ugmm_ros.estimation.motion.hypothesis import Drive, Hypothesis
from ugmm_ros.estimation.motion.sighter import travel
from ugmm_ros.estimation.online import OnlineEstimator
from ugmm_ros.estimation.replay import Replay
from ugmm_ros.limits import MAX_ANCHOR_ID, MAX_SURVEYED_ANCHORS
from ugmm_ros.measurements import Anchors, Bools, Floats, Ints, Recording, Uwb
from ugmm_ros.results import Finding
from ugmm_ros.settings import Settings

MIN_MESSAGES = 10  # an id that is heard less often is taken for a garbled one
MIN_KEYFRAMES = 8
MAX_GAP_S = 3.0  # after a longer one, the odometry's frame may be a new one
TRUSTED = Hypothesis()


@dataclass(frozen=True, eq=False)
class Walk:
    """Arrays go by keyframe, or by measurement from `uwb` on. Anchors are rows."""

    recording: int
    frames: list[Keyframe]
    drives: list[Drive]
    t: Floats
    reckoned: Floats  # the odometry's positions
    uwb: Uwb
    keyframe: Ints
    lever: Floats  # the tag from its keyframe, in the odometry's axes
    looks: Floats  # the measurement's share of an independent error

    @property
    def has_odometry(self) -> bool:
        return Drive.ODOMETRY in self.drives

    def tags(self, states: States) -> Floats:
        """Where the tag was at each measurement, as far as `states` go."""
        rows = self.keyframe[self.keyframe < len(states)]
        turned = states.rotation[rows] @ self.lever[: len(rows), :, None]
        return states.position[rows] + turned[..., 0]

    def frames_with(self, kept: Bools, count: int) -> list[Keyframe]:
        """The first `count` keyframes, with only the measurements that are `kept`."""
        rows = np.flatnonzero(kept)
        parts = np.split(rows, self.keyframe[rows].searchsorted(np.arange(1, count)))
        return [replace(f, uwb=self.uwb[part]) for f, part in zip(self.frames, parts, strict=False)]


def heard_ids(recordings: Sequence[Recording], rough: Anchors | None) -> Ints:
    """The anchors to survey: those of the rough file, and all others that are heard."""
    ends = np.concatenate([end for each in recordings for end in (each.uwb.id_a, each.uwb.id_b)])
    ids, counts = np.unique(ends[(ends >= 0) & (ends <= MAX_ANCHOR_ID)], return_counts=True)
    ids = ids[counts >= MIN_MESSAGES]
    if not len(ids):
        raise EstimationError(f"no anchor is heard {MIN_MESSAGES} times; record a longer walk")
    ids = ids if rough is None else np.union1d(ids, rough.ids)
    if len(ids) > MAX_SURVEYED_ANCHORS:
        raise InputError(
            f"there are {len(ids)} anchor ids; survey at most {MAX_SURVEYED_ANCHORS} at once"
        )
    return ids


def cut(
    number: int, recording: Recording, ids: Ints, settings: Settings, dropped: Counter[str]
) -> tuple[list[Walk], list[Finding]]:
    """The walks of one recording, and its outages. What is left out is counted in `dropped`."""
    front = _Cutter(recording, ids, settings)
    pieces = _pieces(front.frames) if len(recording.odometry) else [front.frames]
    pieces = [piece for piece in pieces if len(piece) >= MIN_KEYFRAMES]
    walks = [_walk(number, p, settings) for p in pieces if any(len(frame.uwb) for frame in p)]
    left_out = sum(len(frame.uwb) for frame in front.frames) - sum(len(w.uwb) for w in walks)
    dropped += recording.dropped + front.health(0.0).dropped
    dropped += Counter({"uwb outside a stretch of odometry": left_out})
    return walks, list(front.outages)


class _Cutter(Replay):
    """Plays a recording through the front end alone."""

    def __init__(self, recording: Recording, ids: Ints, settings: Settings) -> None:
        # No value is impossible yet, so the screen is told of anchors that are all far apart.
        far_apart = RADIO_RANGE_M * np.column_stack([*np.divmod(np.arange(len(ids)), 16), 0 * ids])
        OnlineEstimator.__init__(self, Anchors(ids, far_apart), settings)
        self.recording, self.frames = recording, list[Keyframe]()
        self.outages: dict[Finding, None] = {}
        with np.errstate(all="ignore"):
            self._play(recording, None)

    def update(self, now: float) -> None:
        t = self._front.timeline.now(now)
        while not math.isnan(t) and (frame := self._front.next_keyframe(t)):
            self.frames.append(replace(frame, tags_turn=False))
            self.outages |= dict.fromkeys(self._front.track.findings(t))


def _pieces(frames: list[Keyframe]) -> list[list[Keyframe]]:
    """Each begins and ends with odometry, and has only short gaps in it."""
    pieces: list[list[Keyframe]] = []
    last = -1
    for row, frame in enumerate(frames):
        if frame.odometry is None:
            continue
        is_near = last >= 0 and frame.t - frames[last].t < MAX_GAP_S
        if frame.is_linked or (is_near and not frame.odometry.restarted):
            pieces[-1] += frames[last + 1 : row + 1]
        else:
            pieces.append([frame])
        last = row
    return pieces


def _walk(number: int, frames: list[Keyframe], settings: Settings) -> Walk:
    drives = [TRUSTED.drive(frame, first=not row) for row, frame in enumerate(frames)]
    t = np.array([frame.t for frame in frames])
    known = np.array([[f.t, *f.odometry.position] for f in frames if f.odometry] or [[0.0] * 4])
    reckoned = np.column_stack([np.interp(t, known[:, 0], axis) for axis in known.T[1:]])
    levers = [
        np.add(*frame.odometry.path.at(frame.uwb.t, frame.uwb.tag)[:2])
        if frame.odometry and drive is Drive.ODOMETRY
        else np.zeros((len(frame.uwb), 3))
        for frame, drive in zip(frames, drives, strict=True)
    ]
    uwb = Uwb.concatenate([frame.uwb for frame in frames])
    keyframe = np.repeat(np.arange(len(frames)), [len(frame.uwb) for frame in frames])
    ways = np.array([travel(frame) for frame in frames])
    # A keyframe's measurements share one error for each anchor, which lasts for some way.
    new = np.minimum(ways / (settings.noise.correlation_length or 1e-9), 1.0)
    _, path, repeats = np.unique(
        keyframe * MAX_SURVEYED_ANCHORS + uwb.id_b, return_inverse=True, return_counts=True
    )
    looks = new[keyframe] / repeats[path]
    return Walk(number, frames, drives, t, reckoned, uwb, keyframe, np.concatenate(levers), looks)
