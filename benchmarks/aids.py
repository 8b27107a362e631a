"""The aids: real Flow-deck flights, and each aid in simulation, sound and at fault."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import LEVER_ARM, SHARED, has_data, in_parallel, print_table
from ugmm_ros import Settings, evaluate, read_anchors, read_recording, read_truth, simulate_flight
from ugmm_ros.estimation.batch import smoothed
from ugmm_ros.estimation.replay import Replay, as_published
from ugmm_ros.measurements import Anchors, Floats, Recording
from ugmm_ros.results import Trajectory
from ugmm_ros.simulation.faults import with_fault
from ugmm_ros.simulation.rooms import ROOMS

DECKS = sorted(path.parent for path in SHARED.glob("decks/*/log"))
DECKS_FROM_S, FROM_S, DURATION_S = 15.0, 8.0, 40.0
NO_AIDS = {f"aids.{name}": False for name in ("flow", "height", "barometer")}

_RING = [(-3, -3), (-3, 0), (-3, 3), (0, 3), (3, 3), (3, 0), (3, -3), (0, -3)]
CEILING = replace(ROOMS["arena"], anchors=Anchors(range(8), [(x, y, 3.0) for x, y in _RING]))
_DRONE = {"odometry_hz": 0, "imu_hz": 200}
ROBOTS: dict[str, tuple[str, dict[str, Any]]] = {  # the aid that is on trial, and the simulation
    "flow, with an IMU and a height": ("flow", _DRONE | {"aids": ("flow", "height")}),
    "height, with an IMU": ("height", _DRONE | {"aids": ("height",)}),
    "height, with odometry": ("height", {"odometry_hz": 50, "aids": ("height",)}),
    "height, under level anchors": ("height", _DRONE | {"aids": ("height",), "room": CEILING}),
    "barometer, with an IMU": ("barometer", _DRONE | {"aids": ("barometer",)}),
    "IMU, beside wheels": ("imu", {"robot": "wheeled", "odometry_hz": 50, "imu_hz": 100}),
}
FAULTS = {  # those that spoil the aid itself; and others, which it should help with
    "flow": (("flow_freezes", "flow_lies", "flow_stops"), ("uwb_blackout",)),
    "height": (("height_freezes", "height_lies", "height_stops", "box"), ()),
    "barometer": (("barometer_freezes", "barometer_lies", "barometer_stops"), ()),
    "imu": (
        ("imu_freezes", "rectified", "imu_turned", "imu_stops"),
        ("skid", "slip", "odometry_outage"),
    ),
}


def decks() -> None:
    if not (has_data() and DECKS):
        return
    jobs = [(deck, changes) for changes in ({}, NO_AIDS) for deck in DECKS]
    aided, plain = 100 * np.reshape(in_parallel(_deck, jobs), (2, len(DECKS), -1))
    names = [*(deck.name for deck in DECKS), "mean", "mean without the aids"]
    figures = np.vstack([aided, aided.mean(axis=0), plain.mean(axis=0)])
    print_table(
        f"Flow-deck flights, all real, with no start pose, from {DECKS_FROM_S:g} s on. RMSE in cm.",
        ["flight", "replay", "its height", "coverage %", "batch", "its height", "coverage %"],
        [[name, *(f"{x:.1f}" for x in row)] for name, row in zip(names, figures, strict=True)],
    )


def simulated(seeds: int = 4) -> None:
    rows = []
    for robot, (aid, _) in ROBOTS.items():
        own, others = FAULTS[aid]
        cases = [(fault, True) for fault in ("", *own, *others)]
        cases += [(fault, False) for fault in ("", *others)]
        found = in_parallel(_flight, [(robot, *case, k) for case in cases for k in range(seeds)])
        runs = {case: found[k * seeds : (k + 1) * seeds] for k, case in enumerate(cases)}
        for fault in ("", *own, *others):
            aided, plain = (
                100 * np.mean([figures for figures, _ in runs[case]], axis=0)
                for case in ((fault, True), (fault * (fault in others), False))
            )
            named = sum(f"{aid}_fault" in codes for _, codes in runs[fault, True])
            errors = [f"{aided[k]:.1f} ({aided[k] / plain[k]:.2f})" for k in (0, 3)]
            rows.append([robot, fault or "none", *errors, f"{aided[1]:.1f}", f"{named}/{seeds}"])
    print_table(
        f"Each aid in simulation, {seeds} seeds. RMSE in cm, and as a share of that without it.",
        ["aid", "fault", "replay", "batch", "height in replay", "named as faulty"],
        rows,
    )


def _deck(folder: Path, changes: dict[str, Any]) -> Floats:
    flight = SHARED / "flights" / folder.name
    inputs = read_recording(folder / "log"), read_anchors(flight / "anchors.yaml")
    settings = Settings().updated({"lever_arm": LEVER_ARM, **changes})
    return _solved(*inputs, settings, read_truth(flight / "truth.tum"), DECKS_FROM_S)[0]


def _flight(robot: str, fault: str, is_on: bool, seed: int) -> tuple[Floats, set[str]]:
    aid, arguments = ROBOTS[robot]
    flight = simulate_flight(seed, DURATION_S, uwb_hz=200, **arguments)
    flight = with_fault(flight, fault) if fault else flight
    settings = Settings().updated({**flight.parameters, f"aids.{aid}": is_on})
    return _solved(flight.recording, flight.anchors, settings, flight.truth, FROM_S)


def _solved(
    recording: Recording, anchors: Anchors, settings: Settings, truth: Trajectory, start_s: float
) -> tuple[Floats, set[str]]:
    """The RMSE, that of the height and the coverage, in replay and in batch; and the findings."""
    run = Replay(recording, anchors, settings, None, None)
    solutions = as_published(run), smoothed(run)
    summaries = [evaluate(each.trajectory, truth, start_s=start_s).summary() for each in solutions]
    figures = [each[name] for each in summaries for name in ("rmse_m", "rmse_z_m", "coverage_95")]
    return np.array(figures), {finding.code for finding in solutions[0].findings}
