"""The serialized messages of a ROS bag, however it is stored and however it ended."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, suppress
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeAlias

import numpy as np

from ugmm_ros.errors import InputError
from ugmm_ros.measurements import Floats
from ugmm_ros.recordings.bags.bag_files import (
    METADATA,
    ZSTD_MAGIC,
    files_in_folder,
    readable_copy,
    was_left_open,
)
from ugmm_ros.recordings.bags.mcap_index import McapIndex
from ugmm_ros.recordings.bags.salvage import (
    Messages,
    Topic,
    damage_warning,
    decompress,
    scan_mcap,
    scan_ros1,
    scan_sqlite,
)

Batch: TypeAlias = tuple[Topic, list[bytes], Floats]
"""Successive messages of one topic, and their log times in seconds."""

_BATCH_BYTES = 4 << 20
_SCANNERS = {".mcap": scan_mcap, ".db3": scan_sqlite, ".bag": scan_ros1}


class Bag:
    """A folder or a bare file. `topics` counts the messages; `warnings` grows while reading."""

    def __init__(self, path: Path, cleanup: ExitStack) -> None:
        files, self.warnings = files_in_folder(path) if path.is_dir() else ([path], [])
        scratch = Path(cleanup.enter_context(TemporaryDirectory(prefix="ugmm-")))
        self._files = (
            [] if files else [_File(path, _plugin_scanner(path), path.name, self.warnings)]
        )
        for number, file in enumerate(files):
            if was_left_open(file):
                self.warnings.append(damage_warning(file.name))
            copy = readable_copy(file, scratch / str(number))
            self._files.append(
                _File(copy, _SCANNERS.get(copy.suffix, scan_mcap), file.name, self.warnings)
            )
        self.topics: Counter[Topic] = Counter()
        for part in self._files:
            self.topics.update(part.open(cleanup))

    def batches(self, topics: Collection[Topic]) -> Iterator[Batch]:
        """All messages of these topics, a few megabytes at a time."""
        for file in self._files:
            for topic, raw, received in file.batches(set(topics)):
                if topic.encoding == "cdr" and raw[0].startswith(ZSTD_MAGIC):
                    raw = [decompress(message, "zstd") for message in raw]
                yield topic, raw, received

    def arrivals(self) -> dict[Topic, Floats]:
        """The log time of every message."""
        parts: dict[Topic, list[Floats]] = {topic: [np.empty(0)] for topic in self.topics}
        for topic, _, received in self.batches(self.topics):
            parts[topic].append(received)
        return {topic: np.sort(np.concatenate(times)) for topic, times in parts.items()}


class _File:
    """One file of a bag: read by its index as far as that works, and scanned from there on.

    Damaged bytes make the readers raise errors of every kind, hence the broad handlers.
    """

    def __init__(
        self, path: Path, scan: Callable[[Path], Messages], name: str, warnings: list[str]
    ) -> None:
        self._path, self._scan, self._name, self._warnings = path, scan, name, warnings
        self._reader: Any = None
        self._counts: Counter[Topic] = Counter()

    def open(self, cleanup: ExitStack) -> Counter[Topic]:
        """How many messages each topic has."""
        with suppress(Exception):
            if self._path.suffix == ".mcap":
                self._reader = McapIndex(cleanup.enter_context(self._path.open("rb")))
                self._counts = self._reader.counts
            else:
                self._reader = cleanup.enter_context(_rosbags_reader(self._path))
                for connection in self._reader.connections:
                    self._counts[_topic(connection)] += connection.msgcount
        if not self._counts.total() and not (self._reader and self._path.suffix != ".mcap"):
            self._reader = None  # an mcap need not have an index
            self._counts.update(topic for topic, _, _ in self._scanned())
        return self._counts

    def batches(self, topics: set[Topic]) -> Iterator[Batch]:
        topics = {topic for topic in topics if self._counts[topic]}
        done: Counter[Topic] = Counter()
        if self._reader and topics:
            with suppress(Exception):
                for batch in self._indexed(topics):
                    done[batch[0]] += len(batch[1])
                    yield batch
        if any(done[topic] < self._counts[topic] for topic in topics):
            yield from _batched(self._remaining(topics, done))

    def _indexed(self, topics: set[Topic]) -> Iterator[Batch]:
        if isinstance(self._reader, McapIndex):
            return _joined(self._reader.batches(topics))
        return _batched(self._by_rosbags(topics))

    def _by_rosbags(self, topics: set[Topic]) -> Messages:
        connections = [c for c in self._reader.connections if _topic(c) in topics]
        by_id = {connection.id: _topic(connection) for connection in connections}
        for connection, log_time, raw in self._reader.messages(connections):
            yield by_id[connection.id], log_time, raw

    def _remaining(self, topics: set[Topic], done: Counter[Topic]) -> Messages:
        for message in self._scanned():
            if done[message[0]]:
                done[message[0]] -= 1
            elif message[0] in topics:
                yield message

    def _scanned(self) -> Messages:
        try:
            yield from self._scan(self._path)
        except InputError:
            raise
        except Exception:
            if (warning := damage_warning(self._name)) not in self._warnings:
                self._warnings.append(warning)


def scan_with_rosbag2_py(folder: Path) -> Messages:
    """The messages as the storage plugins of an installed ROS 2 read them."""
    import rosbag2_py

    reader = rosbag2_py.SequentialReader()
    try:
        storage = rosbag2_py.StorageOptions(uri=str(folder), storage_id="")
        reader.open(storage, rosbag2_py.ConverterOptions("", ""))
    except RuntimeError as error:
        raise InputError(f"rosbag2_py cannot open it ({error}); install its plugin") from None
    topics = {
        topic.name: Topic(topic.name, topic.type, topic.serialization_format)
        for topic in reader.get_all_topics_and_types()
    }
    while reader.has_next():
        name, raw, log_time = reader.read_next()
        yield topics[name], log_time, raw


def _plugin_scanner(folder: Path) -> Callable[[Path], Messages]:
    """For a folder with no file in a storage that we know."""
    if not (folder / METADATA).is_file():
        raise InputError("the folder holds no .mcap, .db3 or .bag file; give a bag or a log file")
    if not find_spec("rosbag2_py"):
        raise InputError(
            f"the folder holds {METADATA} but no .mcap or .db3 file; restore the files, "
            "or for another storage plugin source a ROS 2 that has it and rosbag2_py"
        )
    return scan_with_rosbag2_py


def _rosbags_reader(path: Path) -> Any:
    if path.suffix == ".bag":
        from rosbags import rosbag1

        return rosbag1.Reader(path)
    from rosbags import rosbag2

    return rosbag2.Reader(path)


def _topic(connection: Any) -> Topic:
    encoding = getattr(connection.ext, "serialization_format", "ros1")
    return Topic(connection.topic, connection.msgtype, encoding)


def _batched(messages: Messages) -> Iterator[Batch]:
    return _joined((topic, [raw], [log_time]) for topic, log_time, raw in messages)


def _joined(parts: Iterator[tuple[Topic, list[bytes], list[int]]]) -> Iterator[Batch]:
    """Single messages, and many chunks, are too small to be worth a decoder's call."""
    pending: dict[Topic, tuple[list[bytes], list[int]]] = defaultdict(lambda: ([], []))
    size = 0
    for topic, raws, log_times in parts:
        all_raws, all_times = pending[topic]
        all_raws += raws
        all_times += log_times
        size += sum(map(len, raws))
        if size > _BATCH_BYTES:
            yield from (_batch(topic, *lists) for topic, lists in pending.items())
            pending.clear()
            size = 0
    yield from (_batch(topic, *lists) for topic, lists in pending.items())


def _batch(topic: Topic, raws: list[bytes], log_times: list[int]) -> Batch:
    """Log times are rounded as stamps are, so that equal times stay equal."""
    seconds, nanoseconds = np.divmod(np.array(log_times), 10**9)
    return topic, raws, seconds + 1e-9 * nanoseconds
