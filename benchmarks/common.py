"""What the benchmarks share: the data, the presets, a process pool and a table printer."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

from scipy import stats

from ugmm_ros import read_anchors, read_recording, read_truth
from ugmm_ros.measurements import Anchors, Floats, Recording
from ugmm_ros.results import Trajectory

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
PAPER, GROUND_ROBOT = ROOT / "config/paper.yaml", ROOT / "config/ground_robot.yaml"
FLIGHTS = sorted(path.parent for path in SHARED.glob("flights/*/flight.mcap"))
RANGING = sorted(path.parent for path in SHARED.glob("ranging/*/run.mcap"))
LEVER_ARM = (-0.01245, 0.00127, 0.0908)


def has_data() -> bool:
    if not FLIGHTS:
        print("skipped: the data in ../shared is absent\n")
    return bool(FLIGHTS)


@cache
def load(folder: Path) -> tuple[Recording, Anchors, Trajectory]:
    recording = read_recording(next(folder.glob("*.mcap")))
    return recording, read_anchors(folder / "anchors.yaml"), read_truth(folder / "truth.tum")


def in_parallel(function: Callable[..., Any], jobs: Iterable[Sequence[Any]]) -> list[Any]:
    with ProcessPoolExecutor() as pool:
        return list(pool.map(function, *zip(*jobs, strict=True)))


def half_width(values: Floats) -> Floats:
    """Of the 95% confidence interval of the mean along the last axis."""
    return stats.t.ppf(0.975, values.shape[-1] - 1) * stats.sem(values, axis=-1)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """In Markdown, as docs/benchmarks.md holds it."""
    print(f"{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(row) + " |")
    print(flush=True)
