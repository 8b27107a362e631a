"""What the records, the corrections and the calibration amount to, for people."""

import math
from collections.abc import Iterator

import numpy as np

from ugmm_ros.estimation.geometry import length
from ugmm_ros.estimation.graph.calibration import Belief
from ugmm_ros.estimation.graph.state import SENSOR_TERMS
from ugmm_ros.estimation.hypotheses.anchors import AnchorRecords
from ugmm_ros.estimation.motion.hypothesis import Hypothesis, Wiring
from ugmm_ros.estimation.motion.links import FORCE_BIAS, GYRO_BIAS, SCALE, YAW_DRIFT
from ugmm_ros.estimation.tracking import members as state
from ugmm_ros.estimation.tracking.models import Models
from ugmm_ros.measurements import Anchors, Floats
from ugmm_ros.noise.bias_map import RANGE_OFFSET, RANGE_SCALE
from ugmm_ros.results import Finding, Verdict

SIGMAS = 3.0  # by which a learned term must differ from zero
# What is worth a user's trouble.
SCALE_ERROR, CLOCK_S, TILT_RAD, RANGE_SCALE_ERROR, RANGE_OFFSET_LEVELS = 0.08, 0.15, 0.08, 0.03, 2.5
BLOCKED_SHARE, BLOCKED_LOOKS = 0.12, 20.0
POOR_FIT = 0.055  # of the site's diameter, for the noise level
IN_LINE = 0.02  # of the anchors' length, for their breadth
_AXES = {
    "mirror": "turn opposite ways about the vertical, so one of them is left-handed",
    "upside down": "disagree on which way is up",
    "z down": "disagree on which way is up, and one of them is left-handed",
}
NOISE_RATIOS = "odometry_noise_ratio", "imu_noise_ratio"  # the factor on the sensor's own noise
_DROPPED = "UWB contradicts the {}, so it is dropped until it agrees again; look for {}"
_SLIPS = "slip, vibration, a covered camera, or a robot that was carried"
SENSOR_FAULTS = (
    Finding("odometry_fault", _DROPPED.format("odometry", _SLIPS)),
    Finding("imu_fault", _DROPPED.format("IMU", "wrong axes, units or stamps")),
)


def learned(belief: Belief, held: Hypothesis, has_ranges: bool) -> dict[str, float]:
    """The sensors' errors as users think of them; the graph holds corrections."""
    sigmas, terms, found = belief.layout.sigmas, belief.sensors.tolist(), {}
    if belief.layout.inertial:
        found["imu_gyro_bias_rad_s"] = math.hypot(*terms[GYRO_BIAS])
        found["imu_accelerometer_bias_m_s2"] = math.hypot(*terms[FORCE_BIAS])
        sigmas = sigmas * (np.arange(len(sigmas)) >= FORCE_BIAS.stop)
    if sigmas[SCALE]:
        found["odometry_scale_error_ratio"] = 1 / (held.scale * (1 + terms[SCALE])) - 1
    if sigmas[YAW_DRIFT]:
        found["odometry_yaw_drift_rad_s"] = -terms[YAW_DRIFT]
    if sigmas[SENSOR_TERMS - 1]:
        found["uwb_time_offset_s"] = held.clock_s - terms[-1]
    if has_ranges and belief.layout.bias_map.tag_amplitudes[RANGE_OFFSET]:
        found["range_offset_m"] = belief.combination([RANGE_OFFSET], [1.0])[0]
        found["range_scale_error_ratio"] = belief.combination([RANGE_SCALE], [1.0])[0]
    return found


def of_signatures(mean: Floats, variances: Floats) -> Iterator[Finding]:
    """Of a member's terms."""

    def exceeds(terms: int | slice, size: float) -> bool:
        return bool(np.linalg.norm(mean[terms]) > size + 2 * np.sqrt(np.max(variances[terms])))

    if exceeds(state.SCALE, SCALE_ERROR):
        error = 1 / (1 + mean[state.SCALE]) - 1
        text = f"the odometry reads {abs(error):.0%} {'long' if error > 0 else 'short'}"
        yield Finding("odometry_scale", f"{text}; this is corrected, but calibrate it")
    if exceeds(state.CLOCK, CLOCK_S):
        late = mean[state.CLOCK]
        text = f"UWB is stamped {abs(late):.2f} s {'late' if late > 0 else 'early'}"
        yield Finding("clock_offset", f"{text}; this is corrected, but use one clock for all")
    if exceeds(state.TILT, TILT_RAD):
        degrees = math.degrees(length(mean[state.TILT]))
        text = f"the odometry's frame is tilted by {degrees:.0f} degrees against the anchors'"
        yield Finding("axes_mismatch", f"{text}; this is corrected, but level it")


def of_ranges(belief: Belief, level: float, range_m: float) -> Iterator[Finding]:
    """Where ranges vary little, offset and scale are known best by what they come to together."""
    terms, factors = [RANGE_OFFSET, RANGE_SCALE], ([1.0, 0.0], [0.0, 1.0], [1.0, range_m])
    values, sigmas = np.array([belief.combination(terms, each) for each in factors]).T
    least = RANGE_OFFSET_LEVELS * level
    if (abs(values) > np.maximum(SIGMAS * sigmas, [least, RANGE_SCALE_ERROR, least])).any():
        text = (
            f"ranges have a scale error of {values[1]:+.1%} and an offset of {values[0]:+.2f} m; "
            "both are corrected, but calibrate the radios"
        )
        yield Finding("range_calibration", text, Verdict.GOOD)


def of_wiring(wiring: Wiring, inertial: bool) -> Iterator[Finding]:
    if wiring.sign < 0:
        text = "TDOA fits better with its sign flipped; send the distance to B minus that to A"
        yield Finding("tdoa_sign", text, Verdict.BAD)
    if fault := wiring.frame:
        sensor = "IMU" if inertial else "odometry"
        text = f"the anchors' frame and the {sensor}'s {_AXES[fault]}; make both x, y, z-up"
        holds = inertial and fault == "upside down"  # gravity says whose fault it is
        if holds:
            text = "the anchors' z axis points down, and so does the poses'; make it point up"
        yield Finding("axes_mismatch", text, Verdict.CARE if holds else Verdict.BAD)


def of_moves(moved: dict[int, Floats], anchors: Anchors) -> Iterator[Finding]:
    for row, point in sorted(moved.items()):
        away, anchor = length(anchors.positions - point), int(anchors.ids[row])
        other = int(away.argmin())
        cause = f"seems about {away[row]:.1f} m from where the file says: it was moved or mistyped"
        if other != row and other in moved and away[other] < 1e-6:
            cause = f"is where the file has anchor {anchors.ids[other]}: their ids are swapped"
        if away[row] > 1e-3:
            text = f"anchor {anchor} {cause}; measure it again, or run `ugmm survey`"
            yield Finding("anchor_position", text, anchors=(anchor,))


def of_anchors(
    records: AnchorRecords, moved: set[int], anchors: Anchors, level: float
) -> Iterator[Finding]:
    looks, delayed, total = records.delays
    shares, known = delayed / np.maximum(looks, 1.0), looks > BLOCKED_LOOKS
    ranked = sorted([0.0, *shares[known].tolist()])
    usual = ranked[(len(ranked) + 1) // 3]  # of wild noise, say
    blocked = np.flatnonzero(known & (shares > BLOCKED_SHARE + usual))
    for row in blocked[np.argsort(-total[blocked])].tolist():
        if row not in moved:
            text = (
                f"anchor {anchors.ids[row]} reads about {total[row] / delayed[row]:.1f} m too far "
                f"for {shares[row]:.0%} of the way; clear its line of sight, or move it"
            )
            yield Finding("anchor_blocked", text, Verdict.GOOD, (int(anchors.ids[row]),))
    heard = anchors.positions[looks > BLOCKED_LOOKS / 2]
    if len(heard) and level > 2 * POOR_FIT * length(heard - heard.mean(axis=0)).max() > 0.01:
        text = (
            f"UWB misses the track by {level:.1f} m, too much for a site of this size; "
            "check the anchors' ids and positions, and the measurements' sign and unit"
        )
        yield Finding("poor_fit", text, Verdict.BAD)


def of_survey(models: Models) -> list[Finding]:
    placed = models.anchors.positions[~models.anchors.strays()] * models.free
    spreads = np.linalg.svd(placed - placed.mean(axis=0), compute_uv=False)
    if len(placed) >= 3 and spreads[1] > IN_LINE * spreads[0]:
        return []
    text = "the anchors lie on one line, so UWB cannot tell on which side of it the robot is"
    verdict = Verdict.CARE if models.settings.initial_pose else Verdict.BAD
    return [Finding("anchors_in_line", f"{text}; spread them out", verdict)]
