"""The judges in ../shared/cases: random trials, other groups' recordings, and reported mishaps."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import ROOT, SHARED, print_table
from ugmm_ros import InputError, Status, Trajectory, evaluate
from ugmm_ros.recordings.results.result_files import read_trajectory
from ugmm_ros.settings.estimator import METHODS

COMMANDS = ("replay", "batch")
FIRST_SEED, SEEDS = 0, 200


def _has(script, data):
    for needed in (SHARED / "cases" / script, *(SHARED / folder for folder in data)):
        if not needed.exists():
            print(f"skipped: ../{needed.relative_to(SHARED.parent)} is absent\n")
            return False
    return True


def _run(script, out, *words):
    print(script, *words, "\n\n```text", flush=True)
    call = [sys.executable, "-B", SHARED / "cases" / script, out, *words]
    status = subprocess.run(call, cwd=ROOT, check=False).returncode
    print("```\n", flush=True)
    return status


def _judge(script, data, selections):
    """Each selection of groups or cases, in replay and in batch. A failed mark is no error."""
    for selection in selections if _has(script, data) else ():
        for command in COMMANDS:
            with tempfile.TemporaryDirectory() as out:
                status = _run(script, out, command, *selection.split())
            print(f"It {'fails' if status else 'passes'}.\n", flush=True)


def field(selections=("ranging", "inertial")):
    _judge("field.py", ["field"], selections)


def elsewhere():
    _judge("field.py", ["elsewhere"], ["elsewhere"])


def mishaps(selections=("flight wheels", "inertial")):
    _judge("mishaps.py", ["flights", "ranging"], selections)


def reported():
    _judge("reported.py", ["flights", "ranging"], [""])


def over_bounds(home: Path, name: str):
    """Of one run of trials.py: the shares of all offered time in which the horizontal and the
    vertical error are over their bounds."""
    shares, seconds = [], []
    for file in sorted(home.glob(f"{name}/*/trajectory.csv")):
        poses, rows = (
            read_trajectory(file),
            np.load(home / "inputs" / file.parent.name / "truth.npy"),
        )
        unknown = np.zeros((len(rows), 6, 6)), np.full(len(rows), Status.TRACKING)
        try:
            errors = evaluate(poses, Trajectory(rows[:, 0], rows[:, 1:4], rows[:, 4:8], *unknown))
        except InputError:  # no pose while there is a truth
            continue
        if errors.exceeded is not None:
            offered = ~np.isin(poses.status, [Status.STARTING, Status.LOST])
            shares.append(errors.exceeded)
            seconds.append(offered.mean() * np.ptp(errors.t))
    return np.average(shares, axis=0, weights=seconds) if shares else np.full(2, np.nan)


def _trials(runs, first, count):
    """`runs` gives the command and ugmm's further flags, by name."""
    if not _has("trials.py", ["flights", "field"]):
        return
    rows = []
    with tempfile.TemporaryDirectory() as home:
        for name, (command, flags) in runs.items():
            words = command, str(first), str(count), f"--name={name}", f"--flags={flags}"
            if _run("trials.py", home, *words):
                raise RuntimeError("trials.py failed")
            rows.append([name, *(f"{share:.2%}" for share in over_bounds(Path(home), name))])
    print_table("Offered time with an error over its bound", ["", "bound_xy", "bound_z"], rows)


def trials(first=FIRST_SEED, count=SEEDS):
    _trials({command: (command, "") for command in COMMANDS}, first, count)


def trials_by_method(first=FIRST_SEED, count=SEEDS):
    _trials({method: ("replay", f"--method {method}") for method in METHODS}, first, count)


def fault_schedules():
    """The draws that `make test` leaves out."""
    subprocess.run([sys.executable, "-m", "pytest", "-q", "-m", "sweep"], cwd=ROOT, check=False)
