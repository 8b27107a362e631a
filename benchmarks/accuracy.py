"""Position errors on the real flights, the ranging sets, raw logs and simulated rooms."""

import itertools
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

import ugmm_ros as ugmm
from benchmarks import common
from benchmarks.common import FLIGHTS, LEVER_ARM, PAPER, in_parallel, load, print_table
from ugmm_ros.estimation.batch import smoothed
from ugmm_ros.estimation.replay import Replay, as_published

SOLVERS = {"batch": ugmm.solve_batch, "replay": ugmm.replay}
MODES = [("batch", True), ("batch", False), ("replay", True), ("replay", False)]
HEADER = ["batch, true start", "batch, no start", "replay, true start", "replay, no start"]
SETTLED_S = 15.0  # replay with no start is scored from here on
LONG_S = 900.0
LIBRSF_CM = {"M3500-heavy-tailed": 23.0, "M3500-multimodal": 22.7, "M3500-skewed": 21.7}
LIBRSF_CM["labyrinth"] = 7.3
WITHOUT = {
    "anchor delays": {"noise.anchor_delays": False},
    "the discount by distance": {"noise.correlation_length": 0},
    "the bias map": {"bias.map_sigma": 0},
    "any bias": {"bias.map_sigma": 0, "bias.offset_sigma": 0, "bias.tag_sigma": 0},
    "the tag's antenna": {"bias.tag_sigma": 0},
    "the floor": {"start.on_floor": False},
    "leave-one-out": {"noise.leave_one_out": False},
    "blur": {"noise.blur": 0},
    "the outlier component": {"noise.outlier_share": 0},
    "odometry scale": {"odometry.scale_sigma": 0},
    "odometry noise level": {"odometry.learn_noise": False},
    "yaw drift": {"odometry.yaw_drift_sigma": 0},
    "time offset": {"odometry.time_offset_sigma_s": 0},
}


def _solve(data, settings, mode, model=None):
    recording, anchors, truth = data
    solver, true_start = mode
    if true_start:
        settings = settings.updated({"initial_pose": [*truth.position[0], *truth.quaternion[0]]})
    return SOLVERS[solver](recording, anchors, settings, model)


def _score(data, settings, mode, model=None):
    return _judged(_solve(data, settings, mode, model).trajectory, data[2], mode)


def _judged(trajectory, truth, mode):
    """RMSE in cm, and the percentage of the time that the 95% ellipsoid holds the truth."""
    start_s = SETTLED_S if mode == ("replay", False) else 0.0
    errors = ugmm.evaluate(trajectory, truth, start_s=start_s)
    return 100 * errors.rmse_m, 100 * errors.coverage_95


def _cells(scores):
    return [f"{rmse:.1f} ({coverage:.0f}%)" for rmse, coverage in scores]


def _flight(folder: Path, settings, late_s=0.0):
    recording, anchors, truth = load(folder)
    recording = replace(recording, uwb=replace(recording.uwb, t=recording.uwb.t + late_s))
    settings = settings.updated({"lever_arm": LEVER_ARM})
    return [_score((recording, anchors, truth), settings, mode) for mode in MODES]


def flights():
    if common.has_data():
        scores = in_parallel(_flight, [(folder, ugmm.Settings()) for folder in FLIGHTS])
        _print_with_mean("Flights: RMSE in cm (coverage)", [f.name for f in FLIGHTS], scores)


def ablation():
    if not common.has_data():
        return
    default, paper = ugmm.Settings(), ugmm.read_settings(PAPER)
    variants = [
        ("Gauss., literal", paper.updated({"noise.method": "gauss"}), 0.0),
        ("C-GMM, literal", paper.updated({"noise.method": "cgmm"}), 0.0),
        ("U-GMM, literal", paper, 0.0),
        ("default", default, 0.0),
        ("default, `--method gauss`", default.updated({"noise.method": "gauss"}), 0.0),
        ("default, `--method cgmm`", default.updated({"noise.method": "cgmm"}), 0.0),
        *((f"without {name}", default.updated(off), 0.0) for name, off in WITHOUT.items()),
        ("UWB stamped 100 ms late", default, 0.1),
        ("the same, without time offset", default.updated(WITHOUT["time offset"]), 0.1),
    ]

    def row(name, settings, late_s):
        scores = in_parallel(_flight, [(folder, settings, late_s) for folder in FLIGHTS])
        return [name, *_cells(np.mean(scores, axis=0))]

    rows = itertools.starmap(row, variants)
    print_table("Methods and additions: mean RMSE in cm (coverage)", ["", *HEADER], rows)


def _after(first: Path, second: Path):
    settings = ugmm.Settings(lever_arm=LEVER_ARM)
    taught = [_solve(load(first), settings, ("batch", s)).noise_model for s in (False, True)]
    return [[_score(load(second), settings, m, model) for m in MODES] for model in (None, *taught)]


def next_flight():
    if common.has_data():
        pairs = [(a, b) for a, b in itertools.pairwise(FLIGHTS) if a.name[:4] == b.name[:4]]
        scores = np.mean(in_parallel(_after, pairs), axis=0)
        names = ["none", "learned with no start", "learned from the true start"]
        rows = [[name, *_cells(row)] for name, row in zip(names, scores, strict=True)]
        print_table(f"{len(pairs)} flights after another of the same day", ["model", *HEADER], rows)


def _room(room, motion, seed):
    uwb_mode, turning = ("tdoa2", "tdoa3")[seed % 2], seed >= 2
    flight = ugmm.simulate_flight(
        seed, room=room, motion=motion, uwb_mode=uwb_mode, turning=turning
    )
    data = flight.recording, flight.anchors, flight.truth
    return [_score(data, ugmm.Settings(lever_arm=flight.lever_arm), mode) for mode in MODES]


def rooms():
    cases = list(itertools.product(("arena", "cafeteria", "corridor"), ("fast", "slow", "hover")))
    scores = in_parallel(_room, [(*case, seed) for case in cases for seed in range(4)])
    means = np.reshape(scores, (len(cases), 4, len(MODES), 2)).mean(axis=1)
    rows = [[", ".join(case), *_cells(row)] for case, row in zip(cases, means, strict=True)]
    print_table("Simulated rooms, 4 flights each", ["room, motion", *HEADER], rows)


def _all_modes(data, lever_arm):
    """As `_score` in each of `MODES`, but batch goes on from replay's pass."""
    recording, anchors, truth = data
    scores = {}
    for true_start in (True, False):
        start = [*truth.position[0], *truth.quaternion[0]] * true_start
        settings = ugmm.Settings(lever_arm=lever_arm).updated({"initial_pose": start})
        run = Replay(recording, anchors, settings, None, None)
        for solver, solve in (("replay", as_published), ("batch", smoothed)):
            mode = solver, true_start
            scores[mode] = _judged(solve(run).trajectory, truth, mode)
    return [scores[mode] for mode in MODES]


def _long(room, motion, seed):
    flight = ugmm.simulate_flight(seed, LONG_S, room=room, motion=motion, turning=True)
    return _all_modes((flight.recording, flight.anchors, flight.truth), flight.lever_arm)


def back_and_forth(folder: Path, duration_s=LONG_S):
    """A real flight, played forwards and backwards in turn: each error recurs in its place."""
    recording, anchors, truth = load(folder)
    start, end = recording.odometry.t[0], recording.odometry.t[-1]

    def repeated(rows):
        rows, laps = rows[(rows.t > start) & (rows.t < end)], []
        for lap in range(math.ceil(duration_s / (end - start))):
            back = rows[::-1]
            one = replace(back, t=start + end - back.t) if lap % 2 else rows
            if lap % 2 and hasattr(one, "twist"):
                one = replace(one, twist=-one.twist)
            laps.append(replace(one, t=one.t + lap * (end - start)))
        rows = type(rows).concatenate(laps)
        rows = rows[rows.t < start + duration_s]
        return replace(rows, received=rows.t) if hasattr(rows, "received") else rows

    uwb, odometry = repeated(recording.uwb), repeated(recording.odometry)
    return replace(recording, uwb=uwb, odometry=odometry), anchors, repeated(truth)


def _print_with_mean(title, names, scores):
    rows = zip([*names, "mean"], [*scores, np.mean(scores, axis=0)], strict=True)
    print_table(title, ["flight", *HEADER], [[name, *_cells(row)] for name, row in rows])


def long_flights():
    cases = list(itertools.product(("arena", "cafeteria", "corridor"), ("fast", "slow")))
    scores = in_parallel(_long, [(*case, seed) for seed, case in enumerate(cases)])
    _print_with_mean("Simulated flights of 15 minutes", map(", ".join, cases), scores)
    if common.has_data():
        row = [FLIGHTS[0].name, *_cells(_all_modes(back_and_forth(FLIGHTS[0]), LEVER_ARM))]
        print_table("A real flight, back and forth for 15 minutes", ["flight", *HEADER], [row])


def _ranging(folder: Path):
    recording, anchors, truth = load(folder)
    settings = ugmm.read_settings(common.GROUND_ROBOT)
    cells = [folder.name, f"{LIBRSF_CM[folder.name]:.1f}"]
    for solver in (ugmm.replay, ugmm.solve_batch):
        errors = ugmm.evaluate(solver(recording, anchors, settings).trajectory, truth, start_s=10)
        cells.append(f"{100 * errors.rmse_m:.2f} ({errors.coverage_95:.0%})")
    return cells


def ranging():
    if common.has_data():
        rows = in_parallel(_ranging, [(folder,) for folder in common.RANGING])
        print_table("Ranging: RMSE in cm from 10 s on", ["set", "libRSF", "replay", "batch"], rows)


def _inertial(folder: Path):
    _, anchors, truth = load(folder)
    recording, cells = ugmm.read_recording(folder / "imu/inertial.mcap"), []
    for solver in (ugmm.replay, ugmm.solve_batch):
        found = solver(recording, anchors, ugmm.Settings(lever_arm=LEVER_ARM)).trajectory
        errors = ugmm.evaluate(found, truth, start_s=SETTLED_S)
        found = found[(found.t > truth.t[0] + SETTLED_S) & (found.t < truth.t[-1])]
        true = truth.quaternion[np.searchsorted(truth.t, found.t)]
        ups = [Rotation.from_quat(q).inv().apply([0, 0, 1]) for q in (found.quaternion, true)]
        tilt = np.degrees(np.sqrt((np.cross(*ups) ** 2).sum(axis=1).mean() / 2))
        cells += [100 * errors.rmse_m, 100 * errors.coverage_95, tilt]
    return cells


def inertial():
    if common.has_data():
        scores = np.array(in_parallel(_inertial, [(folder,) for folder in FLIGHTS]))
        names = [*(folder.name for folder in FLIGHTS), "median"]
        rows = [
            [name, *_cells([row[:2]]), f"{row[2]:.1f}", *_cells([row[3:5]]), f"{row[5]:.1f}"]
            for name, row in zip(names, [*scores, np.median(scores, axis=0)], strict=True)
        ]
        header = ["flight", "replay", "its tilt", "batch", "its tilt"]
        print_table("An IMU alone: RMSE in cm (coverage), and in degrees", header, rows)


def _log(name: str, survey: str):
    folder = common.SHARED / "recordings/loco"
    recording, anchors = ugmm.read_recording(folder / name), ugmm.read_anchors(folder / survey)
    truth = ugmm.read_truth("estPose", folder / name)
    airborne, cells = truth.position[:, 2] > 0.5, [name]
    for solver in SOLVERS.values():
        trajectory = solver(recording, anchors, ugmm.Settings(lever_arm=LEVER_ARM)).trajectory
        errors = ugmm.evaluate(trajectory, truth)
        in_air = errors.distance_m[np.interp(errors.t, truth.t, airborne) > 0.5]
        cells += [f"{100 * errors.rmse_m:.1f} ({errors.coverage_95:.0%})"]
        cells += [f"{100 * np.sqrt(np.mean(in_air**2)):.1f}"]
    return cells


def logs():
    if common.has_data():
        jobs = [(name, "anchor_0425.npz") for name in ("0425-traj4", "0425-traj16")]
        rows = in_parallel(_log, [*jobs, ("0607-twr-obs-log1", "anchor_const3.npz")])
        header = ["log", "batch", "batch, above 0.5 m", "replay", "replay, above 0.5 m"]
        print_table("Micro-SD logs: RMSE in cm (coverage)", header, rows)
