"""Which odometry and which UWB the batch solver should not believe, judged from the online pass."""

from __future__ import annotations

import math

import numpy as np

from ugmm_ros.estimation.graph.motion_factor import Drive
from ugmm_ros.estimation.tracking.journal import Step
from ugmm_ros.measurements import Bools, Floats

SUSPECT_S = 3.0  # odometry that was overruled had been going wrong for up to this long
BROKEN_M = 0.8  # more than odometry drifts on its way across an overruling


def sound_links(steps: list[Step]) -> Bools:
    """Whether odometry that the online pass used, and did not blame, leads to each keyframe."""
    sound, blamed_at = [], np.inf
    for step in reversed(steps):
        if step.overruled and step.drive is Drive.COAST:
            blamed_at = step.frame.t
        usable = step.frame.increment is not None and step.drive is not Drive.COAST
        sound.append(usable and step.frame.t < blamed_at - SUSPECT_S)
    return np.array([False, *sound[-2::-1]])


def runs(sound: Bools) -> list[tuple[int, int]]:
    """The first and last keyframe of each stretch that sound odometry joins."""
    edges = np.flatnonzero(np.diff(np.r_[sound, False])).tolist()  # the first is never sound
    return list(zip(edges[::2], edges[1::2], strict=True))


def broken_links(steps: list[Step], sound: Bools, guess: Floats) -> Bools:
    """Faults of the odometry that the online pass took for a wrong yaw or a wrong place.

    `guess` was carried back across each overruling by the odometry. If that was sound, it meets
    the online estimate of a little earlier, where that is proven.
    """
    t, broken = np.array([step.frame.t for step in steps]), np.zeros(len(steps), bool)
    for first, last in runs(sound):
        overruled = [k for k in range(first + 1, last + 1) if steps[k].overruled]
        for k in reversed(overruled):
            row = max(int(np.searchsorted(t, t[k] - SUSPECT_S)), first)
            before = steps[row].state
            if (
                steps[row].proven
                and before
                and math.dist(before.position[0], guess[row]) > BROKEN_M
            ):
                broken |= (t > t[row]) & (t < t[overruled[-1]] + SUSPECT_S / 2)
                break
    return broken


def misled(steps: list[Step], sound: Bools) -> Bools:
    """The keyframes whose UWB was reflections, with no odometry to tie them to better ones."""
    garbled = np.array([step.garbled for step in steps])
    proven = next((k for k, step in enumerate(steps) if step.proven), 0)
    garbled[: max((k for k in range(proven) if steps[k].overruled), default=0)] = True
    for first, last in runs(sound):
        garbled[first : last + 1] = garbled[first : last + 1].all()
    return garbled
