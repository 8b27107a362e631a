"""What passes the gate on real recordings, played through the live loop with no start pose."""

import shlex
from argparse import ArgumentParser

import numpy as np
import yaml
from scipy.spatial.transform import Rotation

import ugmm_ros as ugmm
from benchmarks.common import FLIGHTS, LEVER_ARM, ROOT, SHARED, has_data, in_parallel, print_table
from ugmm_ros.cli.flags import add_robot_flags, settings_from_flags
from ugmm_ros.evaluation import position_at
from ugmm_ros.live.loop import Loop
from ugmm_ros.live.playback import Playback

TRUTH_GAP_S = 1.5
RUNS = [*FLIGHTS, *sorted(path.parent for path in SHARED.glob("field/*/run.yaml"))]


def through_the_gate(recording, anchors, settings):
    """The times at which it opened, the share of the run that it was open, and what passed."""
    loop, source, passed = Loop(anchors, settings), Playback(recording), []
    loop.listeners.append(lambda pose, has_passed: has_passed and passed.append(pose))
    times, is_open = np.arange(source.start, source.end, 1 / settings.output.rate_hz), []
    for now in times.tolist():
        loop.step(now, source.until(now))
        is_open.append(int(loop.gate.is_open))
    openings = times[np.diff(is_open, prepend=0) > 0] - source.start
    return openings, np.mean(is_open), passed, loop.gate.alert_limit


def longest_over_limit_s(passed, limit, truth, align=False):
    """The longest that poses passed while each was further off than the alert limit."""
    t, position = np.array([p.t for p in passed]), np.array([p.position for p in passed])
    gaps = np.diff(truth.t, prepend=-np.inf, append=np.inf)
    is_covered = gaps[truth.t.searchsorted(t)] < TRUTH_GAP_S
    if not is_covered.any():
        return 0.0
    t, position, true = t[is_covered], position[is_covered], position_at(truth, t[is_covered])
    if align:
        position, true = position - position.mean(axis=0), true - true.mean(axis=0)
        true = Rotation.align_vectors(position, true)[0].apply(true)
    x, y, z = (position - true).T
    is_wrong = (np.hypot(x, y) > limit[0]) | (np.abs(z) > limit[1])
    lasts = np.diff(t, prepend=t[0]).clip(0, TRUTH_GAP_S) * is_wrong
    return np.bincount(np.cumsum(~is_wrong), lasts).max()


def measure(folder):
    """A field run has only the flags of its run.yaml. With no truth, the last figure is NaN."""
    file, settings, run = folder / "imu/inertial.mcap", ugmm.Settings(lever_arm=LEVER_ARM), {}
    if folder not in FLIGHTS:
        file, run = folder / "run.mcap", yaml.safe_load((folder / "run.yaml").read_text())
        add_robot_flags(parser := ArgumentParser())
        args = parser.parse_args(shlex.split(run["flags"]))
        args.config = [ROOT / path for path in args.config or []]
        settings = settings_from_flags(args)
    recording, anchors = (
        ugmm.read_recording(file, settings),
        ugmm.read_anchors(folder / "anchors.yaml"),
    )
    openings, share, passed, limit = through_the_gate(recording, anchors, settings)
    if not (folder / "truth.tum").exists():
        return openings, share, np.nan
    truth = ugmm.read_truth(folder / "truth.tum")
    return (
        openings,
        share,
        longest_over_limit_s(passed, limit, truth, run.get("score") == "aligned"),
    )


def main(runs=RUNS):
    if not has_data():
        return
    results = in_parallel(measure, [(folder,) for folder in runs])
    rows = [
        [
            folder.name,
            str(len(at)),
            f"{at[0]:.1f}" if len(at) else "-",
            f"{share:.0%}",
            f"{over:.1f}",
        ]
        for folder, (at, share, over) in zip(runs, results, strict=True)
    ]
    header = ["run", "openings", "first, s", "open", "longest over the alert limit, s"]
    print_table("The gate on the IMU flights and the field runs", header, rows)
