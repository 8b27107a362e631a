"""The serialized messages of a ROS bag, however it is stored and however it ended."""

from __future__ import annotations

from array import array
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, suppress
from importlib.util import find_spec
from pathlib import Path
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
from ugmm_ros.recordings.bags.damage import Losses, damage_warning
from ugmm_ros.recordings.bags.mcap_reader import McapReader
from ugmm_ros.recordings.bags.salvage import (
    Messages,
    Parts,
    Topic,
    decompress,
)

Batch: TypeAlias = tuple[Topic, list[bytes], Floats]
"""Successive messages of one topic, and their log times in seconds."""

_BATCH_BYTES = 4 << 20
_Scanner: TypeAlias = Callable[[Path, Losses], Messages]


class Bag:
    """A folder or a bare file. `topics` counts the messages; `warnings` grows while reading."""

    def __init__(self, path: Path, cleanup: ExitStack) -> None:
        files, self._missing = files_in_folder(path) if path.is_dir() else ([path], [])
        self._files = [_open(file, cleanup) for file in files]
        if not files:
            self._files = [_OtherFile(path, path.name, _plugin_scanner(path), cleanup)]
        self.topics: Counter[Topic] = Counter()
        for part in self._files:
            self.topics.update(part.counts)

    @property
    def warnings(self) -> list[str]:
        return self._missing + [file.warning for file in self._files if file.warning]

    def batches(self, topics: Collection[Topic]) -> Iterator[Batch]:
        """All messages of these topics, a few megabytes at a time."""
        for file in self._files:
            for topic, raw, received in _joined(file.parts(topics)):
                if topic.encoding == "cdr" and raw[0].startswith(ZSTD_MAGIC):
                    raw = [decompress(message, "zstd")[0] for message in raw]
                yield topic, raw, received

    def arrivals(self) -> dict[Topic, Floats]:
        """The log time of every message."""
        parts: dict[Topic, list[Floats]] = {topic: [np.empty(0)] for topic in self.topics}
        for topic, _, received in self.batches(self.topics):
            parts[topic].append(received)
        return {topic: np.sort(np.concatenate(times)) for topic, times in parts.items()}


class _File:
    """One file of a bag. `counts` has the messages of each topic, by its index or by a scan."""

    def __init__(self, name: str, listed: Counter[Topic] | None) -> None:
        self._name, self._is_indexed = name, listed is not None
        self.counts, self.warning = Counter[Topic]() if listed is None else listed, ""
        if listed is None:
            for topic, raws, _ in self._followed(None):
                self.counts[topic] += len(raws)

    def parts(self, topics: Collection[Topic]) -> Parts:
        wanted = {topic for topic in topics if self.counts[topic]}
        return self._followed(wanted) if wanted else iter(())

    def _followed(self, topics: set[Topic] | None) -> Parts:
        losses, read = Losses(), 0
        for part in self._read(topics, losses):
            read += len(part[1])
            yield part
        listed = sum(self.counts[topic] for topic in topics or ()) * self._is_indexed
        if losses.is_damaged or read < listed:
            self.warning = losses.warning(self._name, read, listed)

    def _read(self, topics: set[Topic] | None, losses: Losses) -> Parts:
        raise NotImplementedError


class _McapFile(_File):
    def __init__(self, path: Path, name: str, cleanup: ExitStack) -> None:
        self._reader = McapReader(cleanup.enter_context(path.open("rb")))
        super().__init__(name, self._reader.counts if self._reader.counts.total() else None)

    def _read(self, topics: set[Topic] | None, losses: Losses) -> Parts:
        return self._reader.parts(topics, losses)


class _OtherFile(_File):
    """Read by `rosbags` as far as that works, and scanned for the rest.

    Damaged bytes make the readers raise errors of every kind, hence the broad handlers.
    """

    def __init__(self, path: Path, name: str, scan: _Scanner, cleanup: ExitStack) -> None:
        self._path, self._scan, self._reader, listed = path, scan, None, None
        with suppress(Exception):
            reader, counts = cleanup.enter_context(_rosbags_reader(path)), Counter[Topic]()
            for connection in reader.connections:
                # ROS 1 counts them twice: in the index of messages, and in that of chunks.
                chunks = getattr(reader, "chunk_infos", ())
                by_chunk = sum(each.connection_counts.get(connection.id, 0) for each in chunks)
                counts[_topic(connection)] += max(connection.msgcount, by_chunk)
            self._reader, listed = reader, counts
        super().__init__(name, listed)

    def _read(self, topics: set[Topic] | None, losses: Losses) -> Parts:
        done: dict[Topic, array[int]] = defaultdict(lambda: array("q"))  # their log times
        if self._reader and topics:
            with suppress(Exception):
                connections = [c for c in self._reader.connections if _topic(c) in topics]
                by_id = {connection.id: _topic(connection) for connection in connections}
                for connection, log_time, raw in self._reader.messages(connections):
                    done[topic := by_id[connection.id]].append(log_time)
                    yield topic, [raw], [log_time]
            if all(len(done[topic]) >= self.counts[topic] for topic in topics):
                return
        losses.is_damaged = self._scan is not scan_with_rosbag2_py
        had = {topic: Counter(times) for topic, times in done.items()}
        try:
            for topic, log_time, raw in self._scan(self._path, losses):
                losses.read(log_time, log_time)
                if topic in had and had[topic][log_time]:
                    had[topic][log_time] -= 1
                elif topics is None or topic in topics:
                    yield topic, [raw], [log_time]
        except InputError:
            raise
        except Exception:
            losses.skip()


def _open(path: Path, cleanup: ExitStack) -> _File:
    copy = readable_copy(path, cleanup)
    if copy.suffix not in (".bag", ".db3"):
        return _McapFile(copy, path.name, cleanup)
    from ugmm_ros.recordings.bags.ros1_scan import scan_ros1
    from ugmm_ros.recordings.bags.sqlite_scan import scan_sqlite

    scan = scan_ros1 if copy.suffix == ".bag" else scan_sqlite
    file = _OtherFile(copy, path.name, scan, cleanup)
    if was_left_open(path):
        file.warning = file.warning or damage_warning(path.name)
    return file


def scan_with_rosbag2_py(folder: Path, losses: Losses | None = None) -> Messages:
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


def _plugin_scanner(folder: Path) -> _Scanner:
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


def _joined(parts: Parts) -> Iterator[Batch]:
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
