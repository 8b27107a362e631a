"""Reading a recording, or the truth that goes with it, from a file of any known kind."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from ugmm_ros.errors import InputError
from ugmm_ros.limits import MAX_LOG_BYTES, MAX_MESSAGES
from ugmm_ros.measurements import STREAM_NOUNS, Odometry, Pile, Recording, Uwb
from ugmm_ros.memory import Mode, check_size
from ugmm_ros.recordings.bags.bag import Bag
from ugmm_ros.recordings.bags.bag_files import METADATA, storage_suffix
from ugmm_ros.recordings.bags.salvage import Topic
from ugmm_ros.recordings.checks import check_limits, on_clock_of, tag_warnings
from ugmm_ros.recordings.logs.log import Log
from ugmm_ros.recordings.messages import aid_topics
from ugmm_ros.recordings.messages.crazyflie import topic_setting
from ugmm_ros.recordings.messages.decoders import (
    AID_DECODERS,
    LOG_TYPES,
    ODOMETRY_TYPE,
    POSE_TYPES,
    Decoder,
    aid_decoder,
    odometry_decoder,
    uwb_decoder,
)
from ugmm_ros.recordings.messages.mounts import STATIC_TF_TOPIC, TF_TYPE, Mounts
from ugmm_ros.recordings.messages.odometry import BARE_POSE_TYPES
from ugmm_ros.recordings.messages.topics import (
    choose_odometry_topic,
    choose_uwb_topics,
    describe,
    named_topic,
    topics_of_type,
    uwb_topics_by_type,
    why_not_odometry,
)
from ugmm_ros.recordings.messages.uwb import HELD
from ugmm_ros.recordings.text_files.layout import has_header
from ugmm_ros.recordings.text_files.text import (
    PathLike,
    decode_text,
    read_bytes,
    read_text,
    reading,
)
from ugmm_ros.recordings.text_files.tum import as_trajectory, read_poses, read_tum
from ugmm_ros.results import Trajectory
from ugmm_ros.settings import Settings
from ugmm_ros.settings.inputs import NO_TOPIC, InputSettings

Source: TypeAlias = Bag | Log

_SNIFFED_BYTES = 1 << 16
_TABLE_ROW_COST = 6  # the memory for a row of text, in UWB values of a bag


@dataclass(eq=False)
class _Feed:
    """One topic of a bag as one stream. A log block may feed several."""

    stream: str
    topic: Topic
    decoder: Decoder[Any]
    rows: Any = None


def read_recording(
    path: PathLike, settings: Settings | None = None, odometry: PathLike | None = None
) -> Recording:
    """The UWB and all other sensors in a bag, a micro-SD log or a table.

    They are unscreened. `odometry` is a second recording or a TUM file to take the odometry from.
    """
    return read_for("read", path, settings or Settings(), odometry)


def read_for(
    mode: Mode, path: PathLike, settings: Settings, odometry: PathLike | None
) -> Recording:
    """The same. A bag whose index shows it to be too large for `mode` is refused unread."""
    with open_source(path) as source:
        recording = read_source(source, settings, odometry is None, mode)
    recording = replace(recording, name=str(path))
    if odometry is None:
        return recording
    return with_odometry_from(recording, odometry, settings.input)


def with_odometry_from(recording: Recording, path: PathLike, inputs: InputSettings) -> Recording:
    """The recording's UWB with the odometry of a second recording or a TUM file."""
    with reading(path):
        second = _read_odometry(Path(path), inputs.odometry_topic)
        check_limits(second)
        return replace(
            recording,
            odom_frame=second.odom_frame,
            body_frame=second.body_frame,
            odometry=on_clock_of(recording.uwb, second.odometry, inputs.odometry_shift_s),
            warnings=recording.warnings + second.warnings,
            dropped=recording.dropped + second.dropped,
        )


def read_truth(source: PathLike, recording_path: PathLike | None = None) -> Trajectory:
    """Poses from a trajectory file, from a recording's only stream of them, or from a topic.

    A `source` that is no file names a topic or a stream of the recording at `recording_path`.
    """
    path, name = source, ""
    if recording_path is not None and not Path(source).exists() and not Path(source).suffix:
        path, name = recording_path, str(source)
    elif _kind(Path(source)) == "text":
        return read_tum(source)
    with open_source(path) as opened:
        return as_trajectory(_read_poses(opened, name).odometry)


@contextmanager
def open_source(path: PathLike) -> Iterator[Source]:
    """A recording of any kind, told by its content. Errors inside the block name it."""
    file = Path(path)
    with reading(path), ExitStack() as cleanup:
        kind = _kind(file)
        if kind == "bag":
            yield Bag(file.parent if file.name == METADATA else file, cleanup)
        else:
            yield _read_log(file, kind)


def read_source(
    source: Source, settings: Settings, with_odometry: bool = True, mode: Mode = "read"
) -> Recording:
    """The streams of an open recording, which must have UWB. Another file may have the odometry."""
    inputs = settings.input
    if lacks_uwb(source, inputs):
        raise InputError(f"{what_is_missing(source)}. It holds: {describe(source.topics)}")
    if isinstance(source, Log):
        recording = _of_log(source, settings, not with_odometry)
    else:
        recording = _read_bag(source, settings, with_odometry, mode)
    if not len(recording.uwb):
        causes = [*recording.warnings, *[f"{c}: {n}" for c, n in recording.dropped.items()]]
        raise InputError(
            f"no UWB value is usable ({', '.join(causes)}); "
            "check the topic, and its log variables or its mapping"
        )
    check_limits(recording)
    return replace(recording, warnings=recording.warnings + tag_warnings(recording.uwb, settings))


def lacks_uwb(source: Source, inputs: InputSettings) -> bool:
    if isinstance(source, Log):
        return not len(source.uwb)
    found = uwb_topics_by_type(source.topics, inputs) or topics_of_type(source.topics, LOG_TYPES)
    return not (found or inputs.uwb_topics)


def what_is_missing(source: Source) -> str:
    """The cause and the cure, for a recording that `lacks_uwb`."""
    also = "" if topics_of_type(source.topics, [ODOMETRY_TYPE]) else " and no odometry"
    damage = "".join(f" ({warning})" for warning in source.warnings[:1])
    cure = "record it, name its topic with --uwb-topic, or describe its type in input.uwb_mappings"
    if isinstance(source, Log):
        cure = "record the event estTDOA or estDistance, or give a table with values in it"
    return f"it has no UWB (TDOA or two-way ranges){also}{damage}; {cure}"


def _why_off(stream: str, settings: Settings, has_odometry: bool) -> str:
    if getattr(settings.input, f"{stream}_topic") == NO_TOPIC:
        return f"input.{stream}_topic is {NO_TOPIC}"
    return "aids.imu is false" if stream == "imu" and has_odometry and not settings.aids.imu else ""


def _of_log(log: Log, settings: Settings, has_odometry: bool) -> Recording:
    streams, unused = {}, []
    for stream in AID_DECODERS:
        if not (cause := _why_off(stream, settings, has_odometry)):
            streams[stream] = getattr(log, stream)
        elif len(getattr(log, stream)):
            unused.append(f"the {STREAM_NOUNS[stream]} is not used, since {cause}")
    bare = Recording(log.uwb, Odometry.empty(), warnings=tuple(log.warnings), dropped=log.dropped)
    return replace(bare, unused=tuple(unused), **streams)


def _read_bag(bag: Bag, settings: Settings, with_odometry: bool, mode: Mode) -> Recording:
    inputs, topics = settings.input, bag.topics
    uwb = choose_uwb_topics(topics, settings)
    feeds = [_Feed("uwb", topic, uwb_decoder(topic, inputs, uwb[topic])) for topic in uwb]
    warnings, unused = [], []
    own = choose_odometry_topic(topics, inputs.odometry_topic, uwb) if with_odometry else None
    if own:
        feeds.append(_Feed("odometry", own, odometry_decoder(own, topics)))
    elif inputs.odometry_topic == NO_TOPIC and (off := topics_of_type(topics, [ODOMETRY_TYPE])):
        unused.append(aid_topics.left_out(off, _why_off("odometry", settings, False)))
    elif with_odometry:
        for topic in topics_of_type(topics, [ODOMETRY_TYPE]):
            reason = why_not_odometry(topic, topics, uwb)
            warnings.append(
                f"{reason}, so it is left out; --odometry-topic {NO_TOPIC} confirms that"
            )
    has_odometry, taken = bool(own) or not with_odometry, [feed.topic for feed in feeds]
    for stream in AID_DECODERS:
        try:
            found = aid_topics.candidates(stream, topics, inputs, uwb)
        except InputError as error:
            if topic_setting(stream, inputs):
                raise
            found, is_needed = [], stream == "imu" and not has_odometry
            note = f"no {STREAM_NOUNS[stream]} is used, since {error}"
            (warnings if is_needed else unused).append(note)
        taken += found
        unused += aid_topics.passed_over(stream, topics, inputs, taken)
        if found and (cause := _why_off(stream, settings, has_odometry)):
            unused.append(aid_topics.left_out(found, cause))
        else:
            feeds += [_Feed(stream, topic, aid_decoder(stream, topic, inputs)) for topic in found]
    unused += aid_topics.unnamed_logs(topics, taken)
    mounts = _decode(bag, feeds, mode)
    unused += _sort_out(feeds, mounts, inputs)
    recording = _recording(bag, feeds, mounts)
    return replace(recording, warnings=(*recording.warnings, *warnings), unused=tuple(unused))


def _sort_out(feeds: list[_Feed], mounts: Mounts, inputs: InputSettings) -> list[str]:
    """Remove what nobody asked for and its messages show to be of no use. Returns the notes."""
    found = [
        feed
        for feed in feeds
        if feed.stream not in ("uwb", "odometry", "imu")
        and not getattr(inputs, f"{feed.stream}_topic")
    ]
    beams = [feed for feed in found if feed.stream == "height" and feed.topic.type not in LOG_TYPES]
    down, notes = aid_topics.downward({f.topic.name: f.decoder.body_frame for f in beams}, mounts)
    for feed in found:
        if feed in beams and feed.topic.name != down:
            feeds.remove(feed)
        elif not len(feed.rows):
            causes = ", ".join(feed.decoder.dropped)
            notes.append(aid_topics.left_out([feed.topic], f"no value is usable ({causes})"))
            feeds.remove(feed)
    return notes


def _read_log(file: Path, kind: str) -> Log:
    """A run from a bag is spared these imports."""
    from ugmm_ros.recordings.logs import micro_sd, util_csv, uwb_table

    if kind == "micro-SD":
        return micro_sd.parse_micro_sd(read_bytes(file, MAX_LOG_BYTES), file.name)
    text = read_text(file, MAX_LOG_BYTES)
    check_size("read", {"uwb": _TABLE_ROW_COST * text.count("\n")})
    return (util_csv.parse_util_csv if kind == "UTIL" else uwb_table.parse_uwb_table)(
        text, file.name
    )


def _kind(path: Path) -> str:
    with reading(path):
        if path.exists() and not (path.is_dir() or path.is_file()):
            raise InputError("this is a pipe or a device; save it to a file first")
        if path.is_dir() or storage_suffix(path) or path.name == METADATA:
            return "bag"
        from ugmm_ros.recordings.logs.micro_sd import MICRO_SD_MAGIC
        from ugmm_ros.recordings.logs.util_csv import UTIL_TABLE

        with path.open("rb") as file:
            start = file.read(_SNIFFED_BYTES)
        if start.startswith(MICRO_SD_MAGIC):
            return "micro-SD"
        if not start.strip(b"\0"):
            raise InputError("the file is empty; check that the recorder ran, and copy it again")
        try:
            text = decode_text(start)
        except InputError:
            raise InputError(
                "the format is unknown; give a bag (mcap, sqlite3 or ROS 1), "
                "a Crazyflie micro-SD log or a table of ranges or TDOA"
            ) from None
        return "UTIL" if has_header(text, UTIL_TABLE) else "text"


def _read_odometry(path: Path, topic: str) -> Recording:
    if _kind(path) == "text":
        warnings: list[str] = []
        return Recording(Uwb.empty(), read_poses(path, warnings), warnings=tuple(warnings))
    with open_source(path) as source:
        if isinstance(source, Log):
            return _read_poses(source, "")
        chosen = choose_odometry_topic(source.topics, topic)
        return _read_poses(source, chosen.name if chosen else "")


def _read_poses(source: Source, name: str) -> Recording:
    """The named stream of poses, or else the only one, as odometry."""
    if isinstance(source, Log):
        if name.lower().strip("/") not in ("", "estpose", "pose"):
            raise InputError(f"it has no poses named {name}; name the file itself, for its poses")
        poses = Recording(Uwb.empty(), source.poses, warnings=tuple(source.warnings))
    else:
        # Beside other poses, odometry is the robot's own and not what is meant.
        kinds = BARE_POSE_TYPES, [ODOMETRY_TYPE], POSE_TYPES
        found = next(filter(None, (topics_of_type(source.topics, k) for k in kinds)), [])
        if name:
            found = [named_topic(source.topics, name, POSE_TYPES)]
        if len(found) > 1:
            raise InputError(f"several topics hold poses; name one of: {describe(source.topics)}")
        feeds = [_Feed("odometry", each, odometry_decoder(each, source.topics)) for each in found]
        poses = _recording(source, feeds, _decode(source, feeds))
    if not len(poses.odometry):
        raise InputError(
            f"it has no poses; give another source. It holds: {describe(source.topics)}"
        )
    return poses


def _decode(bag: Bag, feeds: list[_Feed], mode: Mode = "read") -> Mounts:
    """Give each feed its rows, in one pass that also gathers the static tf tree."""
    counts: Counter[str] = Counter()
    for feed in feeds:
        counts[feed.stream] += bag.topics[feed.topic]
    if counts.total() > MAX_MESSAGES:
        raise InputError(f"it exceeds the limit of {MAX_MESSAGES} messages; split the bag")
    check_size(mode, counts)
    static = [t for t in topics_of_type(bag.topics, [TF_TYPE]) if t.name.endswith(STATIC_TF_TOPIC)]
    mounts, piles = Mounts(), {feed: Pile(feed.decoder.kind.empty()) for feed in feeds}
    for topic, raw, received in bag.batches({*static, *(feed.topic for feed in feeds)}):
        if topic in static:
            mounts.add(raw, topic.encoding == "ros1")
        for feed in feeds:
            if feed.topic == topic:
                piles[feed].add(feed.decoder.decode(raw, received))
    for feed, pile in piles.items():
        feed.rows = pile.take()
    return mounts


def _recording(bag: Bag, feeds: list[_Feed], mounts: Mounts) -> Recording:
    """It takes the feeds' rows away, so that they are not held twice."""
    # A driver that holds its messages also publishes those that it never fills.
    silent = [f.topic for f in feeds if not len(f.rows) and set(f.decoder.dropped) != {HELD}]
    parts: dict[str, list[Any]] = {}
    for feed in feeds:
        parts.setdefault(feed.stream, []).append(vars(feed).pop("rows"))
    decoders: dict[str, Any] = {feed.stream: feed.decoder for feed in feeds}
    poses, imu = decoders.get("odometry"), decoders.get("imu")
    recording = Recording(
        Uwb.empty(),
        Odometry.empty(),
        odom_frame=(poses and poses.odom_frame) or Recording.odom_frame,
        body_frame=(poses and poses.body_frame) or (imu and imu.body_frame) or Recording.body_frame,
        warnings=(*bag.warnings, *[f"topic {t.name} has no usable message" for t in silent]),
        dropped=sum((feed.decoder.dropped for feed in feeds), Counter()),
    )
    streams = {stream: _in_order(each) for stream, each in parts.items()}
    if poses and imu:
        streams["imu"] = mounts.in_body(streams["imu"], imu.body_frame, recording.body_frame)
    return replace(recording, **streams)


def _in_order(parts: list[Any]) -> Any:
    """The rows in order of arrival. A bag that a script wrote may have no log times."""
    rows = type(parts[0]).concatenate(parts)
    parts.clear()
    if not rows.received.any():
        return replace(rows, received=rows.t)
    if (np.diff(rows.received) < 0).any():
        return rows[np.argsort(rows.received, kind="stable")]
    return rows
