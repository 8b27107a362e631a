"""Show a recording's topics, rates, gaps, clocks, tags and anchor pairs, and how to solve it.

With anchors, also show their geometry and the ids that are missing on either side.

examples:
  ugmm inspect flight.mcap
  ugmm inspect my_bag --anchors anchors.yaml
  ugmm inspect log00 --odometry camera.tum --anchors anchors.yaml
"""

from __future__ import annotations

import argparse
import shlex
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from ugmm_ros.cli.flags import RECORDING_HELP, SOURCE_FLAGS, add_source_flags, settings_from_flags
from ugmm_ros.cli.output import format_table, percent
from ugmm_ros.errors import InputError
from ugmm_ros.limits import MAX_TAGS
from ugmm_ros.measurements import (
    NO_ANCHOR,
    NO_TAG,
    STREAM_NOUNS,
    Anchors,
    Floats,
    Imu,
    Ints,
    Recording,
    Uwb,
)
from ugmm_ros.recordings.bags.salvage import Topic
from ugmm_ros.recordings.checks import running_time_s
from ugmm_ros.recordings.messages.aid_topics import of_stream
from ugmm_ros.recordings.messages.decoders import LOG_TYPES, ODOMETRY_TYPE
from ugmm_ros.recordings.messages.names import without_anchor
from ugmm_ros.recordings.messages.topics import (
    choose_uwb_topics,
    printable,
    topics_of_type,
    uwb_topics_by_type,
    why_not_odometry,
)
from ugmm_ros.recordings.read import (
    lacks_uwb,
    open_source,
    read_source,
    what_is_missing,
    with_odometry_from,
)
from ugmm_ros.recordings.text_files.anchors import anchors_from_settings
from ugmm_ros.settings import Settings
from ugmm_ros.settings.inputs import NO_TOPIC, InputSettings

_UNKNOWN_VARIABLES = "VARIABLES"
_MIN_GAP_S = 0.25
_GAP_PERIODS = 5
_MAX_CLOCK_DIFFERENCE_S = 0.3
_MIN_JUMP_S = 1.0
_MAX_PAIRS_SHOWN = 64
_MIN_SPREAD_M = 0.2
_MAX_ROOM_M = 300.0
_ABSURD = 1e9
_AID_VALUES = {
    "flow": ("rate", "rates", "rad/s"),
    "height": ("distance", "distances", "m"),
    "barometer": ("altitude", "altitudes", "m"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("recording", metavar="RECORDING", help=RECORDING_HELP)
    add_source_flags(parser)


def run(args: argparse.Namespace) -> int:
    """A recording that can be read but not solved is a finding, not a failure."""
    settings = settings_from_flags(args)
    has_anchors = settings.anchors.file or settings.anchors.positions
    anchors = anchors_from_settings(settings) if has_anchors else None
    tags: list[int] = []
    with open_source(args.recording) as source:
        _print("Topics", _topic_table(source.arrivals()))
        if lacks_uwb(source, settings.input):
            print("It cannot be solved:", what_is_missing(source))
            return 0
        _print("Choices", _choose_topics(source.topics, args, settings))
        if _UNKNOWN_VARIABLES not in (args.log_variables or []):
            settings = settings_from_flags(args)
            recording = read_source(source, settings, with_odometry=not args.odometry)
            if args.odometry:
                recording = with_odometry_from(recording, args.odometry, settings.input)
            _print("Clocks", _clocks(recording))
            _print("IMU", _imu_lines(recording.imu))
            _print("Aids", _aid_lines(recording))
            _print("Tags heard", _tag_table(recording.uwb, settings))
            _print("Pairs heard", _pair_table(recording.uwb, anchors))
            _print("Anchors", _anchor_findings(anchors, recording.uwb) if anchors else [])
            _print("Notes", _notes(recording))
            tags = np.unique(recording.uwb.tag[recording.uwb.tag > NO_TAG]).tolist()
    hint = " (add --lever-arm X Y Z if the tag is off the body's origin)"
    if settings.tags.ids:
        hint = ""
    elif len(tags) > 1:
        args.tag = [[str(tag), "X", "Y", "Z"] for tag in tags[:MAX_TAGS]]
        hint = " (keep this robot's tags, and put each one's place in the body for X Y Z)"
    print(f"To solve it{hint}:")
    print(_command(args, anchors))
    return 0


def _print(title: str, lines: Iterable[str]) -> None:
    if body := "".join(f"  {printable(line)}\n" for line in lines):
        print(f"{title}\n{body}")


def _topic_table(arrivals: dict[Topic, Floats]) -> list[str]:
    rows = [["name", "type", "messages", "length (s)", "rate (Hz)", "gaps", "longest gap"]]
    known = {topic: np.sort(t[np.isfinite(t)]) for topic, t in sorted(arrivals.items())}
    start = min((t[0] for t in known.values() if len(t)), default=0.0)
    for topic, t in known.items():
        timing = ["-"] * 4
        if length := running_time_s(t):
            steps = np.diff(t)
            period = np.median(steps[steps > 0])
            gaps = np.count_nonzero(steps > max(_MIN_GAP_S, _GAP_PERIODS * period))
            longest = f"{steps.max():.2f} s at {t[steps.argmax()] - start:.1f} s"
            timing = [
                f"{length:.1f}",
                f"{len(steps) / length:.1f}",
                str(gaps),
                longest if gaps else "-",
            ]
        rows.append(
            [printable(topic.name), printable(topic.type), str(len(arrivals[topic])), *timing]
        )
    return format_table(rows, left=2).splitlines() if known else ["none"]


def _choose_topics(
    topics: Counter[Topic], args: argparse.Namespace, settings: Settings
) -> Iterator[str]:
    """Where `ugmm batch` would ask which topic to use, put the busiest into `args`."""
    inputs = settings.input
    try:
        uwb = list(choose_uwb_topics(topics, settings))
    except InputError:
        if inputs.uwb_topics:
            raise
        uwb = []
        yield from _choose_uwb(topics, args, inputs)
    if args.odometry:
        return
    odometry = topics_of_type(topics, [] if inputs.odometry_topic else [ODOMETRY_TYPE])
    odometry = [topic for topic in odometry if not why_not_odometry(topic, topics, uwb)]
    if len(odometry) > 1:
        args.odometry_topic = max(odometry, key=topics.__getitem__).name
        yield f"Several topics hold odometry. This takes {args.odometry_topic}; check that."
    imus = [] if inputs.imu_topic else of_stream("imu", topics)
    if not odometry and inputs.odometry_topic in ("", NO_TOPIC) and len(imus) > 1:
        args.imu_topic = max(imus, key=topics.__getitem__).name
        yield f"Several topics hold an IMU. This takes {args.imu_topic}; check that."


def _choose_uwb(
    topics: Counter[Topic], args: argparse.Namespace, inputs: InputSettings
) -> Iterator[str]:
    sources = defaultdict(list)
    for topic, mapping in uwb_topics_by_type(topics, inputs).items():
        sources[without_anchor(mapping, topic.name)].append(topic)
    if sources:
        busiest = max(sources, key=lambda name: sum(topics[topic] for topic in sources[name]))
        args.uwb_topic = [topic.name for topic in sources[busiest]]
        yield f"Several topics hold UWB. This takes {busiest}; check that."
    else:
        args.uwb_topic = [topic.name for topic in topics_of_type(topics, LOG_TYPES)]
        args.log_variables = [_UNKNOWN_VARIABLES] * len(args.uwb_topic)
        yield "Crazyflie log topics do not name their variables. Keep those with UWB, and put each"
        yield f'one\'s vars from crazyflies.yaml for {_UNKNOWN_VARIABLES}: "tdoa2.d7-0 tdoa2.d0-1".'
        yield "Name one with acc.x to gyro.z by --imu-topic, and a Flow deck's by --flow-topic."


def _clocks(recording: Recording) -> Iterator[str]:
    delays = {}
    for stream, rows in reversed(recording.streams().items()):
        name = STREAM_NOUNS[stream][0].upper() + STREAM_NOUNS[stream][1:]
        stamped = rows[np.isfinite(rows.t) & (rows.t != 0)]
        faults = {
            "are zero or not finite": len(rows) - len(stamped),
            "go back in time": np.count_nonzero(np.diff(stamped.t) < 0),
            "jump against the recorder's clock": np.count_nonzero(
                np.abs(np.diff(stamped.received - stamped.t)) > _MIN_JUMP_S
            ),
        }
        if len(stamped):
            delays[stream] = delay = float(np.median(stamped.received - stamped.t))
            side = "ahead of" if delay < 0 else "behind"
            lag = f"{abs(delay):.3f} s {side}" if round(delay, 3) else "on"
            yield f"{name} stamps are {lag} the recorder's clock."
        yield from (
            f"{name}: {n} of {len(rows)} stamps {fault}." for fault, n in faults.items() if n
        )
    motion = "odometry" if len(recording.odometry) else "imu"
    if {"uwb", motion} <= delays.keys():
        difference = abs(delays["uwb"] - delays[motion])
        advice = "; stamp both on one clock" if difference > _MAX_CLOCK_DIFFERENCE_S else ""
        other = "the IMU" if motion == "imu" else "odometry"
        yield f"The clocks of UWB and {other} differ by {difference:.3f} s{advice}."


def _imu_lines(imu: Imu) -> Iterator[str]:
    imu = imu[(np.abs(np.hstack([imu.rate, imu.force])) < _ABSURD).all(axis=1)]
    if not len(imu):
        return
    length = running_time_s(imu.received)
    yield f"{len(imu)} samples" + (f" at {(len(imu) - 1) / length:.1f} Hz." if length else ".")
    force = np.median(np.linalg.norm(imu.force, axis=1))
    unit = "m/s^2, as gravity gives" if 8 < force < 12 else "where gravity gives 9.81 m/s^2 or 1 g"
    yield f"The median specific force is {force:.2f} {unit}."
    rate, peak = np.abs(imu.rate).max(), np.abs(imu.force).max()
    yield f"On one axis, the largest rate is {rate:.2f} and the largest force {peak:.2f}."


def _aid_lines(recording: Recording) -> Iterator[str]:
    for stream, rows in recording.streams().items():
        if stream in _AID_VALUES:
            column, meaning, unit = _AID_VALUES[stream]
            values, length = getattr(rows, column), running_time_s(rows.received)
            line = f"The {STREAM_NOUNS[stream]} has {len(rows)} samples"
            line += f" at {(len(rows) - 1) / length:.1f} Hz" if length else ""
            if len(values := values[np.abs(values) < _ABSURD]):
                line += f", with {meaning} from {values.min():.2f} to {values.max():.2f} {unit}"
            yield f"{line}."


def _tag_table(uwb: Uwb, settings: Settings) -> list[str]:
    tags, counts = np.unique(uwb.tag[uwb.tag > NO_TAG], return_counts=True)
    given = dict(zip(settings.tags.ids, np.reshape(settings.tags.lever_arms, (-1, 3)), strict=True))
    rows = [["tag", "values", "anchors", "lever arm (m)"]]
    for tag, count in zip(tags[:_MAX_PAIRS_SHOWN], counts, strict=False):
        place = " ".join(f"{axis:g}" for axis in given.get(tag, ()))
        heard = len(_anchors_heard(uwb[uwb.tag == tag]))
        rows.append([str(tag), str(count), str(heard), place or ("dropped" if given else "-")])
    return format_table(rows).splitlines() if len(tags) else []


def _anchors_heard(uwb: Uwb) -> Ints:
    return np.union1d(uwb.id_a[uwb.id_a != NO_ANCHOR], uwb.id_b)


def _pair_table(uwb: Uwb, anchors: Anchors | None) -> list[str]:
    """A TDOA cannot exceed the distance between its anchors, so many that do show a fault."""
    ids = np.sort([uwb.id_a, uwb.id_b], axis=0).T
    pairs, pair_of, counts = np.unique(ids, axis=0, return_inverse=True, return_counts=True)
    length = running_time_s(uwb.received)
    rows = [["anchors", "values", "rate (Hz)", "baseline (m)", "beyond it"]]
    for index in np.sort(np.argsort(-counts, kind="stable")[:_MAX_PAIRS_SHOWN]):
        (a, b), count = pairs[index], counts[index]
        name = f"range to {b}" if a == NO_ANCHOR else f"{a}-{b}"
        row = [name, str(count), f"{count / length:.1f}" if length else "-", "-", "-"]
        if anchors and (ends := anchors.index(pairs[index])).min() >= 0:
            baseline = np.linalg.norm(np.subtract(*anchors.positions[ends]))
            beyond = np.abs(uwb.value[pair_of.ravel() == index]) > baseline
            row[3:] = f"{baseline:.2f}", percent(beyond.mean())
        rows.append(row)
    has_baselines = any(row[3] != "-" for row in rows[1:])
    lines = format_table([row if has_baselines else row[:3] for row in rows]).splitlines()
    rest = len(pairs) - _MAX_PAIRS_SHOWN
    return [*lines, f"and {rest} pairs with fewer values"] if rest > 0 else lines


def _anchor_findings(anchors: Anchors, uwb: Uwb) -> Iterator[str]:
    points = anchors.positions
    size = np.ptp(points, axis=0)
    yield "{} anchors span {:.2f} x {:.2f} x {:.2f} m.".format(len(anchors), *size)
    spreads = np.linalg.svd(points - points.mean(axis=0), compute_uv=False) / len(points) ** 0.5
    dimensions = np.count_nonzero(spreads > _MIN_SPREAD_M)
    if dimensions < 2:
        yield "They lie on one line, which fixes no position; spread them around the room."
    elif dimensions == 2:
        yield "They lie in one plane: fine for a ground robot, but to fly, mount some higher."
    if size.max() > _MAX_ROOM_M:
        yield "That is beyond the reach of UWB; check that the positions are in metres."
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    for a, b in anchors.ids[np.argwhere(np.triu(distances < _MIN_SPREAD_M, 1))][: len(anchors)]:
        yield f"Anchors {a} and {b} are at nearly the same place; check their positions."
    heard = _anchors_heard(uwb)
    unlisted, silent = np.setdiff1d(heard, anchors.ids), np.setdiff1d(anchors.ids, heard)
    if len(unlisted):
        yield f"Heard, but missing from the anchor file: {_ids(unlisted)}. Add their positions."
    if len(silent):
        yield f"In the anchor file, but never heard: {_ids(silent)}. Check their power and ids."
    if not len(unlisted) and not len(silent):
        yield "Every id that was heard has a position, and every anchor was heard."


def _ids(ids: Ints) -> str:
    return ", ".join(map(str, ids[:_MAX_PAIRS_SHOWN])) + (
        ", ..." if len(ids) > _MAX_PAIRS_SHOWN else ""
    )


def _notes(recording: Recording) -> Iterator[str]:
    if len(recording.odometry):
        yield f"The odometry is the pose of {recording.body_frame} in {recording.odom_frame}."
    elif len(recording.imu):
        yield f"There is no odometry, so the IMU is used, and the body is {recording.body_frame}."
    else:
        yield "There is no odometry and no IMU, so UWB alone is used; --odometry FILE adds motion."
    if unusable := np.count_nonzero(~np.isfinite(recording.uwb.value)):
        yield f"{unusable} UWB values are not finite."
    yield from (f"Dropped, {cause}: {count}." for cause, count in recording.dropped.items())
    yield from (f"Note: {note}." for note in recording.unused)
    yield from (f"Warning: {warning}." for warning in recording.warnings)


def _command(args: argparse.Namespace, anchors: Anchors | None) -> str:
    words = ["ugmm", "batch", args.recording, *([] if anchors else ["--anchors", "ANCHOR_FILE"])]
    for flag in SOURCE_FLAGS:
        given = getattr(args, flag[2:].replace("-", "_")) or []
        for value in [given] if isinstance(given, str) else given:
            words += [flag, value]
    words += [word for tag in args.tag or [] for word in ("--tag", *tag)]
    return printable(shlex.join([*words, "--out", f"{Path(args.recording).resolve().stem}-result"]))
