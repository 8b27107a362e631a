"""Recent keyframes as a sample for the fit, with the prior on the body's way through them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ugmm_ros.estimation.frontend.keyframes import Keyframe
from ugmm_ros.estimation.motion.hypothesis import Corrections, Drive
from ugmm_ros.estimation.motion.links import step_variances
from ugmm_ros.estimation.motion.sighter import COASTING_M_S, LOOK_M, travel
from ugmm_ros.estimation.rivals.fit import FIXED, Sample
from ugmm_ros.estimation.rivals.site import localized
from ugmm_ros.estimation.tracking.step import Step
from ugmm_ros.measurements import Floats, Ints
from ugmm_ros.settings import Settings

ROWS = 256
MOST_WEIGHT = 200.0  # errors that change slowly with place limit what more rows can tell
KNOTS, COASTING_KNOT_S = 6, 0.6


@dataclass(frozen=True, eq=False)
class Evidence:
    sample: Sample  # of raw values and raw odometry; only the clock is corrected
    anchors: Ints  # the rows of `Anchors` that the sample's numbers stand for
    looks: float
    ages: Floats  # of the knots
    walk: Floats  # (knots - 1, 3) the variance of the way between them
    path: Floats | None  # the odometry at the knots, from that at the last keyframe
    is_flat: bool  # whether the odometry's height has not changed at all


def looks_at(step: Step, drive: Drive, corrections: Corrections, settings: Settings) -> float:
    """How many independent sets of errors a keyframe adds."""
    velocity = np.zeros(3) if step.state is None else step.state.velocity[0]
    way = travel(step.frame, drive, corrections, velocity)
    return min(way / (settings.noise.correlation_length or LOOK_M), 1.0)


def gather(
    steps: Sequence[Step], drive: Drive, corrections: Corrections, settings: Settings
) -> Evidence | None:
    """Odometry must join `steps`, unless `drive` is coasting. None if they hold no UWB."""
    frames, heard = [step.frame for step in steps], [step for step in steps if len(step.frame.uwb)]
    if not heard:
        return None
    newest, parts = frames[-1], []
    origin = newest.odometry.position if newest.odometry and drive is not Drive.COAST else None
    arms = np.array(settings.lever_arms())
    shifts = steps[-1].node.belief.tag_shifts() if steps[-1].node else None
    arms += 0.0 if shifts is None else shifts
    for step in heard:
        frame, uwb = step.frame, step.frame.uwb
        body = rate = np.zeros((len(uwb), 3))
        arm = arms[uwb.tag] * [0.0, 0.0, 1.0]
        if origin is not None and frame.odometry is not None:
            body, arm, rate = frame.odometry.path.at(uwb.t - corrections.clock_s, uwb.tag)
            body = frame.odometry.position - origin + body
            if shifts is not None:
                arm = arm + shifts[uwb.tag] @ frame.odometry.odom_R_body.T
        elif step.drive.holds_body and step.hypothesis.yaw_known and step.state is not None:
            arm = arms[uwb.tag] @ step.state.rotation[0].T
        weight = np.full(len(uwb), 1 / len(uwb))
        parts.append(
            Sample(newest.t - uwb.t, uwb.id_a, uwb.id_b, uwb.value, body, arm, rate, weight)
        )
    sample, anchors = localized(Sample.concatenate(parts))
    # A keyframe is worth its looks at the anchors in earshot, and a row at most one measurement.
    times = np.array([frame.t for frame in frames])
    looks = np.cumsum(
        [
            looks_at(step, Drive.IMU if step.drive is Drive.IMU else drive, corrections, settings)
            for step in steps
        ]
    )
    since = np.diff(np.interp([step.frame.t for step in heard], times, looks), prepend=0.0)
    since += 1 / len(since)
    recent = set(sample.b[-8 * len(anchors) :].tolist())
    sample.weight[:] *= np.repeat(since, [len(part) for part in parts]) * len(recent)
    np.minimum(sample.weight, 1.0, out=sample.weight)
    sample.weight[:] /= 1 + sample.weight.sum() / MOST_WEIGHT
    span = max(newest.t - frames[0].t, newest.dt)
    if origin is None or frames[0].odometry is None:
        ages = np.linspace(
            0.0, span, max(min(round(span / COASTING_KNOT_S), len(sample) // 8), 1) + 1
        )
        walk, path = np.outer((COASTING_M_S * np.diff(ages)) ** 2, np.ones(3)), None
    else:
        ages = span * np.linspace(0.0, 1.0, min(KNOTS, 2 + len(frames) // 4)) ** 1.4
        walk = _odometry_walk(frames[::-1], ages, corrections, settings)
        places = np.array([frame.odometry.position for frame in frames if frame.odometry]) - origin
        path = np.stack([np.interp(newest.t - ages, times, axis) for axis in places.T], axis=1)
    walk[:, 2] *= not settings.motion.planar
    is_flat = len({frame.odometry and frame.odometry.position[2] for frame in frames}) == 1
    total = float(since.sum())
    return Evidence(sample.thinned(ROWS), anchors, total, ages, walk + FIXED**2, path, is_flat)


def _odometry_walk(
    backwards: Sequence[Keyframe], ages: Floats, corrections: Corrections, settings: Settings
) -> Floats:
    """The odometry's own noise between the knots, and what the drift of its yaw adds."""
    age, sums = [0.0], [np.zeros(5)]
    for frame in backwards[:-1]:
        assert frame.odometry is not None and frame.odometry.increment is not None
        increment, (x, y, z) = (
            frame.odometry.increment,
            step_variances(frame, corrections, settings),
        )
        sideways = corrections.scale * np.hypot(*increment.step[:2])
        age.append(age[-1] + frame.dt)
        sums.append(np.array([(x + y) / 2, (x + y) / 2, z, increment.yaw_sigma**2, sideways]))
    at_knots = np.stack([np.interp(ages, age, column) for column in np.cumsum(sums, axis=0).T], 1)
    between = np.diff(at_knots, axis=0)
    yaw = at_knots[1:, 3] + (settings.odometry.yaw_drift_sigma * ages[1:]) ** 2
    between[:, :2] += (yaw * between[:, 4] ** 2)[:, None]
    return between[:, :3]
