"""`ugmm survey`: the field runs with no guess, a rough file on the flights, and simulated walks."""

from dataclasses import replace
from itertools import combinations

import numpy as np

import ugmm_ros as ugmm
from benchmarks import common
from benchmarks.common import FLIGHTS, GROUND_ROBOT, LEVER_ARM, SHARED, in_parallel, print_table
from ugmm_ros.measurements import Anchors
from ugmm_ros.simulation.rooms import ROOMS
from ugmm_ros.survey.result import SIGMAS_95
from ugmm_ros.survey.solve import Request, survey

FIELD = {"plaza2": GROUND_ROBOT, "cic0": None, "scott1": None}
DAY = [folder for folder in FLIGHTS if folder.name.startswith("0426")]
ROUGH_M, STRAY_M = 0.15, 1.0
WALKS = {
    "good": replace(ROOMS["empty"], reach=(3.0, 3.5, 1.0)),  # near the walls, up and down by 1 m
    "middle of the arena": ROOMS["arena"],
    "middle of the cafeteria": ROOMS["cafeteria"],
    "level, under the ceiling": replace(ROOMS["ceiling"], reach=(3.0, 3.5, 1.0)),
}
SEEDS = 7


def fitted_errors(found, true):
    """Found minus true, in the axes of `found`, after a fit of position and yaw."""
    found, true = found - found.mean(axis=0), true - true.mean(axis=0)
    plan = true[:, :2] @ [1, 1j]
    turn = np.vdot(plan, found[:, :2] @ [1, 1j])
    plan *= turn / abs(turn)
    return found - np.column_stack([plan.real, plan.imag, true[:, 2]])


def inside(errors, covariance):
    """Whether each anchor's 95% ellipsoid holds the truth."""
    return (errors * np.linalg.solve(covariance, errors[..., None])[..., 0]).sum(1) < SIGMAS_95**2


def in_start_frame(flight):
    """The true anchors in the odometry's frame at the start."""
    from scipy.spatial.transform import Rotation

    odometry, truth = flight.recording.odometry, flight.truth
    turn = (
        Rotation.from_quat(odometry.quaternion[0]) * Rotation.from_quat(truth.quaternion[0]).inv()
    )
    return turn.apply(flight.true_anchors.positions - truth.position[0]) + odometry.position[0]


def roughened(anchors, seed):
    """15 cm out on each axis, and one anchor 1 m further in any direction. Also that one's row."""
    random = np.random.default_rng(seed)
    points = anchors.positions + random.normal(0.0, ROUGH_M, anchors.positions.shape)
    stray, direction = random.integers(len(points)), random.normal(size=3)
    points[stray] += STRAY_M * direction / np.linalg.norm(direction)
    return Anchors(anchors.ids, points), stray


def _rms(errors):
    return np.sqrt((errors**2).sum(axis=-1).mean())


def _field(name, config):
    folder = SHARED / "field" / name
    settings = ugmm.read_settings(config) if config else ugmm.Settings()
    found = survey([ugmm.read_recording(folder / "run.mcap")], settings)
    errors = fitted_errors(
        found.anchors.positions, ugmm.read_anchors(folder / "anchors.yaml").positions
    )
    sizes = (
        _rms(errors[:, :2]),
        _rms(found.sigma[:, :2]),
        _rms(errors[:, 2:]),
        _rms(found.sigma[:, 2:]),
    )
    codes = dict.fromkeys(each.code for each in found.findings if each.verdict)
    held = f"{inside(errors, found.relative).sum()} of {len(errors)}"
    return [
        name,
        *(f"{size:.2f}" for size in sizes),
        held,
        ", ".join([found.verdict.label, *codes]),
    ]


def _known(rows):
    """Replay's and batch's RMSE on plaza2, surveyed with these anchors known, or else given all."""
    folder, settings = SHARED / "field/plaza2", ugmm.read_settings(GROUND_ROBOT)
    recording, anchors = (
        ugmm.read_recording(folder / "run.mcap"),
        ugmm.read_anchors(folder / "anchors.yaml"),
    )
    if rows:
        known = Anchors(anchors.ids[rows], anchors.positions[rows])
        anchors = survey([recording], settings, Request(known=known)).anchors
    truth = ugmm.read_truth(folder / "truth.tum")
    tracks = [solve(recording, anchors, settings) for solve in (ugmm.replay, ugmm.solve_batch)]
    return [ugmm.evaluate(each.trajectory, truth, start_s=29.0).rmse_m for each in tracks]


def _replayed(anchors, folders):
    """The mean RMSE with no start pose, from 15 s on."""
    settings, errors = ugmm.Settings().updated({"lever_arm": LEVER_ARM}), []
    for recording, _, truth in map(common.load, folders):
        trajectory = ugmm.replay(recording, anchors, settings).trajectory
        errors.append(ugmm.evaluate(trajectory, truth, start_s=15.0).rmse_m)
    return np.mean(errors)


def _flight(seed, folder):
    recording, true, _ = common.load(folder)
    rough, stray = roughened(true, seed)
    found = survey([recording], ugmm.Settings().updated({"lever_arm": LEVER_ARM}), Request(rough))
    before, after = (each.positions - true.positions for each in (rough, found.anchors))
    others = [other for other in DAY if other != folder]
    strays = np.linalg.norm([before[stray], after[stray]], axis=1)
    held = inside(after, found.covariance).mean()
    return [*strays, _rms(before), _rms(after), _replayed(found.anchors, others), held]


def _walk(walk, mode, seed):
    robot = "wheeled" if walk.startswith("level") else "quadrotor"
    rates = {"uwb_hz": 100.0, "odometry_hz": 50.0}
    flight = ugmm.simulate_flight(seed, 90.0, room=WALKS[walk], robot=robot, uwb_mode=mode, **rates)
    found = survey([flight.recording], ugmm.Settings().updated({"lever_arm": flight.lever_arm}))
    points, true = found.anchors.positions, in_start_frame(flight)
    errors = fitted_errors(points, true)
    held = inside(points - true, found.covariance).mean(), inside(errors, found.relative).mean()
    return [_rms(errors), _rms(found.sigma), *held, found.verdict == 0]


def field():
    header = [
        "run",
        "horizontal RMS (m)",
        "its sigma",
        "height RMS (m)",
        "its sigma",
        "in 95%",
        "verdict",
    ]
    print_table("Survey with no guess", header, in_parallel(_field, FIELD.items()))


def known():
    given, *surveyed = in_parallel(_known, [([],), *[([*p],) for p in combinations(range(4), 2)]])
    rows = {"all given": given, "best pair": np.min(surveyed, 0), "worst pair": np.max(surveyed, 0)}
    cells = [[name, *(f"{100 * rmse:.0f}" for rmse in row)] for name, row in rows.items()]
    print_table("plaza2 with two known anchors", ["anchors", "replay (cm)", "batch (cm)"], cells)


def flights():
    figures = np.array(in_parallel(_flight, enumerate(DAY)))
    names = [folder.name for folder in DAY] + ["mean"]
    rows = [
        [name, *(f"{100 * size:.0f}" for size in row[:5]), f"{row[5]:.0%}"]
        for name, row in zip(names, [*figures, figures.mean(axis=0)], strict=True)
    ]
    header = ["flight", "stray (cm)", "after", "all, RMS (cm)", "after", "replay (cm)", "in 95%"]
    print_table("Survey from a rough file: real TDOA, simulated odometry", header, rows)


def walks():
    rows = []
    for walk in WALKS:
        for mode in ("range", "tdoa2"):
            figures = np.array(in_parallel(_walk, [(walk, mode, seed) for seed in range(SEEDS)]))
            rms, sigma, *shares = figures.mean(axis=0)
            sizes = [f"{100 * size:.1f}" for size in (rms, figures[:, 0].max(), sigma)]
            rows.append([walk, mode, *sizes, *(f"{share:.0%}" for share in shares)])
    header = [
        "walk",
        "UWB",
        "RMS (cm)",
        "worst",
        "its sigma",
        "in 95%",
        "in 95%, fitted",
        "called good",
    ]
    print_table(f"Survey with no guess, of {SEEDS} simulated walks each", header, rows)


def main():
    if common.has_data():
        field()
        known()
        flights()
    walks()
