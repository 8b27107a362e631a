"""U-GMM against C-GMM online on the real flights, where the pose is more or less uncertain."""

from dataclasses import replace
from pathlib import Path

import numpy as np

import ugmm_ros as ugmm
from benchmarks.accuracy import SETTLED_S
from benchmarks.common import (
    FLIGHTS,
    LEVER_ARM,
    half_width,
    has_data,
    in_parallel,
    load,
    print_table,
)

FEW_ANCHORS = 5
POOR_WALK_M = 0.1  # added, after 1 m of travel
CASES = ("no start, settled", "no start, the first 15 s", "five anchors", "poor odometry", "IMU")


def _few_anchors(recording, anchors):
    uwb, kept = recording.uwb, anchors.ids[:FEW_ANCHORS]
    return replace(recording, uwb=uwb[np.isin(uwb.id_a, kept) & np.isin(uwb.id_b, kept)])


def _poor_odometry(recording, seed):
    position = recording.odometry.position
    steps = np.linalg.norm(np.diff(position, axis=0, prepend=position[:1]), axis=1, keepdims=True)
    walk = np.random.default_rng(seed).normal(0, POOR_WALK_M * steps**0.5, position.shape)
    odometry = replace(recording.odometry, position=position + walk.cumsum(axis=0))
    return replace(recording, odometry=odometry)


def _flight(folder: Path, method: str):
    """The RMSE in cm in each of `CASES`."""
    recording, anchors, truth = load(folder)
    settings = ugmm.Settings(lever_arm=LEVER_ARM).updated({"noise.method": method})
    started = settings.updated({"initial_pose": [*truth.position[0], *truth.quaternion[0]]})

    def errors(recording, settings, start_s=0.0):
        trajectory = ugmm.replay(recording, anchors, settings).trajectory
        return ugmm.evaluate(trajectory, truth, start_s=start_s)

    plain = errors(recording, settings)
    settled = plain.t >= truth.t[0] + SETTLED_S
    distances = (
        plain.distance_m[settled],
        plain.distance_m[~settled],
        errors(_few_anchors(recording, anchors), started).distance_m,
        errors(_poor_odometry(recording, FLIGHTS.index(folder)), started).distance_m,
        errors(ugmm.read_recording(folder / "imu/inertial.mcap"), settings, SETTLED_S).distance_m,
    )
    return [100 * np.sqrt(np.mean(each**2)) for each in distances]


def main():
    if not has_data():
        return
    conventional, aware = (
        np.transpose(in_parallel(_flight, [(folder, method) for folder in FLIGHTS]))
        for method in ("cgmm", "ugmm")
    )
    rows = [
        [
            name,
            *(f"{x.mean():.1f}" for x in (c, u)),
            f"{np.mean(c - u):.2f} ± {half_width(c - u):.2f}",
            f"{np.count_nonzero(u < c)} of {len(u)}",
        ]
        for name, c, u in zip(CASES, conventional, aware, strict=True)
    ]
    header = ["case", "C-GMM", "U-GMM", "U-GMM's gain", "flights won"]
    print_table("Replay: mean RMSE in cm, and the paired gain with its 95% interval", header, rows)
