"""Whether `ugmm plan` predicts replay's error, proposes good layouts, and copes with a hall.

`python -m benchmarks.plan DIR` scores its predictions on a folder that trials.py has replayed.
"""

import contextlib
import io
import json
import sys
import tempfile
import time
from importlib import import_module
from pathlib import Path

import numpy as np
from PIL import Image
from scipy.stats import spearmanr

from benchmarks.common import ROOT, SHARED, has_data, in_parallel, print_table
from benchmarks.speed import side_by_side
from ugmm_ros import Anchors, Settings, evaluate, read_anchors, replay, simulate_flight
from ugmm_ros.cli import main as ugmm
from ugmm_ros.recordings.text_files.anchors import write_anchors
from ugmm_ros.report.layout_advice import layout_advice
from ugmm_ros.report.run import Run
from ugmm_ros.simulation.rooms import Room

HELD_OUT = range(200, 400)  # the model's constants were fitted on seeds 0 to 199
FLIGHT_S, SETTLED_S, RANDOM_LAYOUTS = 24, 8, 20


def _plan(out, *flags):
    with contextlib.redirect_stdout(io.StringIO()):
        if ugmm(["plan", *map(str, flags), "--out", str(out)]):
            raise RuntimeError(f"ugmm plan failed with {flags}")
    return json.loads((out / "plan.json").read_text())


def _is_sound_flight(trial):
    return not trial["faults"] and trial["labels"]["site"] != "field"


def _replayed(seed, home):
    """As trials.py judges it, or None for a trial that does not count."""
    sys.path.append(str(SHARED / "cases"))
    judge, command = import_module("trials"), Path(sys.executable).with_name("ugmm")
    options = judge.parse([str(home), "replay", "0", "0", "--ugmm", str(command)])
    return judge.judge(seed, options) if _is_sound_flight(judge.prepare(seed, options)[1]) else None


def _predicted(trial, home):
    folder, labels = home / "inputs" / str(trial["seed"]), trial["labels"]
    flags = ["--radio", labels["radio"], "--motion", labels["motion"]]
    flags += ["--heights", *trial["heights"]] * bool(trial["heights"])
    with tempfile.TemporaryDirectory() as name:
        np.savetxt(path := Path(name, "truth.tum"), np.load(folder / "truth.npy"), "%.6f")
        plan = _plan(Path(name), "--anchors", folder / "anchors.yaml", "--path", path, *flags)
    return plan["predicted_rmse_m"]


def _score(trials, home):
    trials = [each for each in trials if each and _is_sound_flight(each)]
    predicted = np.array([_predicted(each, home) for each in trials])
    replayed, rows = np.array([each["rmse_m"] for each in trials]), []
    for radio in ("", "tdoa", "ranges"):
        own = np.array([radio in each["labels"]["radio"] for each in trials])
        ratios = np.log(predicted / replayed)[own]
        rank = spearmanr(predicted[own], replayed[own]).statistic
        within, median = np.mean(np.abs(ratios) < np.log(2)), np.exp(np.median(ratios))
        rows.append(
            [radio or "all", str(own.sum()), f"{rank:.2f}", f"{within:.0%}", f"{median:.2f}"]
        )
    header = ["radio", "trials", "rank correlation", "within a factor of 2", "median ratio"]
    print_table("Predicted against replayed RMSE, on flights with no fault", header, rows)


def trials():
    if has_data():
        with tempfile.TemporaryDirectory() as name:
            _score(in_parallel(_replayed, [(seed, Path(name)) for seed in HELD_OUT]), Path(name))


def _flown(points, size, seed, motion="odometry"):
    """Replay's RMSE with no start pose. In one room, all layouts meet the same path and noise."""
    reach = (0.4 * size[0], 0.4 * size[1], 0.25 * size[2])
    room = Room(Anchors(range(len(points)), points), (), 0.45 * size[2], reach)
    speed = "brisk" if max(size) <= 12 else "fast"
    rates = {"odometry_hz": 30} if motion == "odometry" else {"odometry_hz": 0, "imu_hz": 100}
    flight = simulate_flight(seed, FLIGHT_S, room=room, motion=speed, uwb_hz=150, **rates)
    solution = replay(flight.recording, flight.anchors, Settings().updated(flight.parameters))
    return evaluate(solution.trajectory, flight.truth, start_s=SETTLED_S).rmse_m


def _on_the_walls(rng, low, high):
    """Eight places, evenly by area over the four walls and the ceiling."""
    x, y, z = high - low
    faces = rng.choice(
        5, 8, p=np.array([y * z, y * z, x * z, x * z, x * y]) / (2 * z * (x + y) + x * y)
    )
    points = rng.uniform(low, high, (8, 3))
    for point, face in zip(points, faces, strict=True):
        point[face // 2] = (high, low)[face % 2][face // 2]
    return points


def _room(seed):
    """Its size, and each layout's error. Even seeds are rooms, and odd ones halls."""
    rng = np.random.default_rng(seed)
    size = rng.uniform(*([(5, 4, 2.5), (12, 9, 4)], [(15, 10, 4), (40, 25, 8)])[seed % 2]).round(1)
    box = np.array([[-0.5, -0.5, 0], [0.5, 0.5, 1]]) * size
    low, high = box + np.array([[0.15, 0.15, 0.2], [-0.15, -0.15, -0.15]])
    ring = np.array([(0, 0), (0, 1), (1, 1), (1, 0), (0, 0.5), (0.5, 1), (1, 0.5), (0.5, 0)])
    corners = low + np.c_[ring[[0, 1, 2, 3, 0, 3, 2, 1]], [0, 1, 0, 1, 1, 0, 1, 0]] * (high - low)
    ceiling = low + np.c_[ring, np.ones(8)] * (high - low)
    with tempfile.TemporaryDirectory() as name:
        out, given = Path(name), Path(name, "ceiling.yaml")
        _plan(out, "--space", *box.ravel(), "--add", 8)
        proposed = read_anchors(out / "anchors.yaml").positions
        write_anchors(given, Anchors(range(8), ceiling))
        _plan(out, "--anchors", given, "--space", *box.ravel(), "--add", 2)
        mended = read_anchors(out / "anchors.yaml").positions
    chance = [_on_the_walls(rng, low, high) for _ in range(RANDOM_LAYOUTS)]
    errors = [_flown(points, size, seed) for points in chance]
    best = chance[np.argmin(errors)]
    columns = {"proposed": _flown(proposed, size, seed), "corners": _flown(corners, size, seed)}
    columns |= {"best random": min(errors), "median random": np.median(errors)}
    # The best of 20 was also the luckiest, so all three get a second flight.
    for name, points in (("proposed", proposed), ("corners", corners), ("best random", best)):
        columns[f"{name}, again"] = _flown(points, size, seed + 100)
    for motion in ("odometry", "imu"):
        for name, points in (("ceiling", ceiling), ("and two", mended)):
            columns[f"{name}, {motion}"] = _flown(points, size, seed, motion)
    return " x ".join(map(str, size)), columns


def layouts(seeds=range(10), run=in_parallel):
    sizes, columns = zip(*run(_room, [(seed,) for seed in seeds]), strict=True)
    table = 100 * np.array([list(each.values()) for each in columns])
    table = np.vstack([table, np.exp(np.log(table).mean(axis=0))])
    rows = [
        [name, *(f"{error:.1f}" for error in errors)]
        for name, errors in zip([*sizes, "geometric mean"], table, strict=True)
    ]
    title = "Replay's RMSE in cm with eight anchors: simulated TDOA and, unless said, odometry"
    print_table(title, ["room (m)", *columns[0]], rows)


def _write_warehouse(folder):
    """100 x 50 m at 5 cm, with outer walls and rows of racks."""
    cells = np.full((1000, 2000), 254, np.uint8)
    cells[[0, 1, -2, -1]] = cells[:, [0, 1, -2, -1]] = 0
    for row in range(90, 1000, 200):
        for column in range(100, 1900, 380):
            cells[row : row + 20, column : column + 280] = 0
    Image.fromarray(cells).save(folder / "hall.png")
    (folder / "hall.yaml").write_text("image: hall.png\nresolution: 0.05\norigin: [0, 0, 0]\n")


def cost():
    row, column = np.divmod(np.arange(200), 20)
    points = np.c_[2.5 + 5 * column, 2.5 + 5 * row, np.where((row + column) % 2, 5.5, 0.4)]
    with tempfile.TemporaryDirectory() as name:
        _write_warehouse(folder := Path(name))
        write_anchors(folder / "hall_anchors.yaml", Anchors(range(200), points))
        call = ["plan", "--anchors", folder / "hall_anchors.yaml", "--out", folder / "out"]
        call += ["--space", 0, 0, 0, 100, 50, 6]
        walls, more = ["--map", folder / "hall.yaml"], ["--add", 4]
        rows = []
        for case, flags in {"open": [], "with a map": walls, "and --add 4": walls + more}.items():
            ((seconds, megabytes),) = side_by_side((ROOT, call + flags))
            rows.append([case, f"{seconds:.1f}", f"{megabytes:.0f}"])
    print_table("A hall of 100 x 50 m with 200 anchors", ["", "CPU s", "peak MB"], rows)
    rows = []
    for room in ("empty", "ceiling", "hall"):
        flight = simulate_flight(duration_s=30, room=room, uwb_mode="tdoa3")
        run = Run(replay(flight.recording, flight.anchors), flight.anchors)
        heard, started = run.heard.sum(), time.process_time()  # the plots need `heard` anyway
        text = layout_advice(run)
        rows.append(
            [room, str(heard), f"{1000 * (time.process_time() - started):.0f}", text or "-"]
        )
    print_table("A report's advice", ["room", "anchors heard", "CPU ms", "advice"], rows)


if __name__ == "__main__":
    replayed = json.loads(Path(sys.argv[1], "replay.json").read_text())
    _score([each for each in replayed if each["seed"] in HELD_OUT], Path(sys.argv[1]))
