"""Every way a bag is stored, and every way it ends early."""

import io
import re
import shutil
import sqlite3
from contextlib import ExitStack, closing

import numpy as np
import pytest
from bag_samples import START_S, cut, flight, write_ros1, write_ros2
from hypothesis import given, settings
from hypothesis import strategies as st
from mcap.reader import make_reader
from mcap.writer import CompressionType, IndexType, Writer

from ugmm_ros.errors import InputError
from ugmm_ros.recordings.bags.bag import Bag, scan_with_rosbag2_py
from ugmm_ros.recordings.read import read_recording

LZ4, PLAIN = CompressionType.LZ4, CompressionType.NONE


def write_mcap(path, messages, profile="ros2", encoding="cdr", **options):
    """With no definitions, and with a topic that is not ROS's."""
    with path.open("wb") as file:
        writer = Writer(file, **options)
        writer.start(profile)
        channels = {}
        for topic, type_name, log_time, raw in messages:
            if topic not in channels:
                schema = writer.register_schema(type_name, "", b"")
                channels[topic] = writer.register_channel(topic, encoding, schema)
            writer.add_message(channels[topic], round(log_time * 1e6) * 1000, raw, 0)
        writer.add_message(writer.register_channel("/foreign", "json", 0), 0, b"{", 0)
        writer.finish()
    return path


def assert_starts_the_flight(recording, at_least):
    uwb, odometry = recording.uwb, recording.odometry
    assert min(len(uwb), len(odometry)) >= at_least
    i = np.arange(len(uwb))
    assert (uwb.value == i / 4).all() and (uwb.id_a == i % 8).all()
    np.testing.assert_allclose(uwb.t - START_S, i / 100, atol=1e-6)
    np.testing.assert_allclose(uwb.received - uwb.t, 0.004, atol=2e-6)
    assert (odometry.position[:, 0] == np.arange(len(odometry))).all()
    assert (recording.odom_frame, recording.body_frame) == ("odom_frame", "camera")


def assert_is_the_flight(path):
    recording = read_recording(path)
    assert_starts_the_flight(recording, 400)
    assert not recording.warnings and not recording.dropped


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("storage", ["mcap", "sqlite3"])
@pytest.mark.parametrize("compression", [None, "file", "message"])
def test_ros2_bags_read_as_folder_or_file_with_or_without_metadata(tmp_path, storage, compression):
    file = write_ros2(tmp_path / "bag", flight(), storage, compression)
    before = contents(tmp_path)
    for path in (file.parent, file, file.parent / "metadata.yaml"):
        assert_is_the_flight(path)
    assert contents(tmp_path) == before
    (file.parent / "metadata.yaml").write_text("rosbag2_bagfile_information: [")
    assert_is_the_flight(file.parent)
    (file.parent / "metadata.yaml").unlink()
    assert_is_the_flight(file.parent)
    assert_is_the_flight(file.rename(tmp_path / "odd? #name %20"))


@pytest.mark.parametrize("compression", [None, "bz2", "lz4"])
def test_ros1_bags_read(tmp_path, compression):
    assert_is_the_flight(write_ros1(tmp_path / "a.bag", flight(ros1=True), compression))


@pytest.mark.parametrize(
    "options",
    [
        {"compression": CompressionType.LZ4},
        {"use_chunking": False},
        {"index_types": IndexType.CHUNK},
        {"index_types": IndexType.NONE, "use_statistics": False},
        {"repeat_channels": False, "repeat_schemas": False},
        {"profile": ""},
    ],
)
def test_mcap_files_read_without_definitions_or_indexes(tmp_path, options):
    assert_is_the_flight(write_mcap(tmp_path / "a.mcap", flight(), **options))


def test_a_ros1_bag_converted_to_mcap_reads(tmp_path):
    messages = [(m[0], m[1].replace("/msg", ""), *m[2:]) for m in flight(ros1=True)]
    assert_is_the_flight(write_mcap(tmp_path / "a.mcap", messages, "ros1", "ros1"))


def test_an_old_sqlite_bag_reads_without_definitions(tmp_path):
    file = write_ros2(tmp_path / "bag", flight(), "sqlite3")
    with closing(sqlite3.connect(file)) as database:
        database.executescript("DROP TABLE message_definitions; DROP TABLE schema;")
    assert_is_the_flight(file)


def write_split(folder):
    folder.mkdir()
    for part in range(16):
        write_mcap(folder / f"run_{part}.mcap", flight()[50 * part : 50 * (part + 1)])
    names = [f"run_{part}.mcap" for part in range(12)]
    listing = f"rosbag2_bagfile_information:\n  relative_file_paths: {names}\n"
    (folder / "metadata.yaml").write_text(listing)
    return folder


def test_a_split_bag_reads_in_order_even_beyond_the_files_listed(tmp_path):
    assert_is_the_flight(write_split(tmp_path / "bag"))


def test_a_split_ros1_bag_reads_as_a_folder(tmp_path):
    write_ros1(tmp_path / "run_2024-01-02-10-00-00_0.bag", flight(ros1=True)[:300])
    write_ros1(tmp_path / "run_2024-01-02-10-05-00_1.bag", flight(ros1=True)[300:])
    assert_is_the_flight(tmp_path)


def test_missing_and_empty_parts_are_named(tmp_path):
    folder = write_split(tmp_path / "bag")
    (folder / "run_3.mcap").unlink()
    (folder / "run_15.mcap").write_bytes(b"")
    recording = read_recording(folder)
    assert len(recording.uwb) == 350
    assert [warning.split()[0] for warning in recording.warnings] == ["run_3.mcap", "run_15.mcap"]


def test_unrelated_bags_in_a_folder_are_not_joined(tmp_path):
    for name in ("monday", "result"):
        write_mcap(tmp_path / f"{name}.mcap", flight())
    assert_is_the_flight(tmp_path)
    write_mcap(tmp_path / "tuesday.mcap", flight())
    with pytest.raises(InputError, match=r"several bags \(monday.mcap, tuesday.mcap\)"):
        read_recording(tmp_path)


LONG = 3000
WRITERS = {
    "mcap": lambda path, n: write_ros2(path, flight(n)),
    "mcap zstd": lambda path, n: write_mcap(path, flight(n)),
    "mcap lz4": lambda path, n: write_mcap(path, flight(n), compression=CompressionType.LZ4),
    "mcap unchunked": lambda path, n: write_mcap(path, flight(n), use_chunking=False),
    "sqlite3": lambda path, n: write_ros2(path, flight(n), "sqlite3"),
    "sqlite3 zstd": lambda path, n: write_ros2(path, flight(n), "sqlite3", "file"),
    "ros1": lambda path, n: write_ros1(path, flight(n, ros1=True)),
    "ros1 lz4": lambda path, n: write_ros1(path, flight(n, ros1=True), "lz4"),
    "ros1 bz2": lambda path, n: write_ros1(path, flight(n, ros1=True), "bz2"),
}


@pytest.mark.parametrize("zeros", [0, 5000])
@pytest.mark.parametrize("kind", WRITERS)
def test_a_bag_cut_short_gives_what_is_readable(tmp_path, kind, zeros):
    file = WRITERS[kind](tmp_path / "bag", LONG)
    cut(file, 0.6)
    file.write_bytes(file.read_bytes() + bytes(zeros))
    before = contents(tmp_path)
    recording = read_recording(file)
    assert_starts_the_flight(recording, 0.5 * LONG)
    assert len(recording.warnings) == 1 and "cut short" in recording.warnings[0]
    assert contents(tmp_path) == before


def test_a_ros1_chunk_that_was_never_closed_is_read(tmp_path):
    file = write_ros1(tmp_path / "a.bag.active", flight(50, ros1=True))
    data = bytearray(file.read_bytes())
    size_at = data.index(b"size=", 4096) + 5  # the chunk's size, then its data's length
    data[size_at : size_at + 8] = bytes(8)
    file.write_bytes(data[:30_000])
    assert_starts_the_flight(read_recording(file), 25)


def ros1_in_chunks(path, compression=None):
    return write_ros1(path.with_suffix(".bag"), flight(300, ros1=True), compression, 25_000)


CHUNKED = {
    "zstd": lambda path: write_mcap(path, flight(300), chunk_size=25_000),
    "lz4": lambda path: write_mcap(path, flight(300), chunk_size=25_000, compression=LZ4),
    "plain": lambda path: write_mcap(path, flight(300), chunk_size=25_000, compression=PLAIN),
    "ros1 bz2": lambda path: ros1_in_chunks(path, "bz2"),
}


def chunk_starts(data):
    if data.startswith(b"#ROSBAG"):
        return [match.start() - 8 for match in re.finditer(b"op=\x05", data)]
    return [each.chunk_start_offset for each in summary_of(data).chunk_indexes]


def summary_of(data):
    return make_reader(io.BytesIO(data)).get_summary()


def lost_from(file):
    """The numbers of the TDOA messages that are missing, once no other is altered or repeated."""
    recording = read_recording(file)
    numbers = (4 * recording.uwb.value).tolist()
    assert sorted(set(numbers) & set(range(300))) == numbers
    return sorted(set(range(300)) - set(numbers)), " ".join(recording.warnings)


@pytest.mark.parametrize("chunk", [0, 4])
@pytest.mark.parametrize("damage", ["bit", "sector", "bit, and no index"])
@pytest.mark.parametrize("kind", CHUNKED)
def test_a_damaged_chunk_costs_only_itself_and_is_named(tmp_path, kind, damage, chunk):
    file = CHUNKED[kind](tmp_path / "a.mcap")
    data = bytearray(file.read_bytes())
    starts = chunk_starts(bytes(data))
    if damage == "sector":  # for the first chunk of an mcap file, with the file's own head
        at = starts[chunk] * (starts[chunk] > 512)
        data[at : at + 512] = bytes(512)
    else:
        data[starts[chunk] + (5000 if kind == "plain" else 900)] ^= 1
    has_index = "no index" not in damage
    file.write_bytes(data if has_index else data[:-20])
    lost, warning = lost_from(file)
    assert 0 < len(lost) <= 32 and lost == list(range(lost[0], lost[-1] + 1))
    where = f"from {(lost[0] - 1) / 100:.1f} to {(lost[-1] + 1) / 100:.1f} s"
    assert f"lost {where if chunk else 'at its start'}" in warning
    if has_index and "ros1" not in kind:
        assert re.search(
            rf"({2 * len(lost) - 1}|{2 * len(lost)}|{2 * len(lost) + 1}) of 600", warning
        )


def test_a_damaged_message_index_repeats_and_loses_nothing(tmp_path):
    file = CHUNKED["zstd"](tmp_path / "a.mcap")
    data = bytearray(file.read_bytes())
    at = summary_of(data).chunk_indexes[2].message_index_offsets[2] + 15
    data[at + 16 : at + 32] = data[at : at + 16]
    data[at - 15] ^= 2
    file.write_bytes(data)
    lost, warning = lost_from(file)
    assert not lost and "is damaged, but none" in warning


@pytest.mark.parametrize("has_checksum", [True, False])
def test_a_damaged_summary_loses_nothing(tmp_path, has_checksum):
    file = write_mcap(tmp_path / "a.mcap", flight(300), chunk_size=100_000)
    data = file.read_bytes()
    data = data if has_checksum else data[:-12] + bytes(4) + data[-8:]
    for at in range(int.from_bytes(data[-28:-20], "little"), len(data), 11):
        file.write_bytes(data[:at] + bytes([data[at] ^ 4]) + data[at + 1 :])
        assert not lost_from(file)[0]


def test_messages_outside_chunks_go_on_after_a_blank_sector(tmp_path):
    file = write_mcap(tmp_path / "a.mcap", flight(300), use_chunking=False)
    data = file.read_bytes()
    file.write_bytes(data[:100_000] + bytes(4096) + data[104_096:])
    lost, warning = lost_from(file)
    assert 0 < len(lost) < 8 and "of 600 messages are lost from 1.2 to 1.3 s" in warning


def test_messages_still_in_the_write_ahead_log_are_read(tmp_path):
    file = write_ros2(tmp_path / "bag", flight()[:2], "sqlite3")
    rows = [(1 + i % 2, round(m[2] * 1e6) * 1000, m[3]) for i, m in enumerate(flight()[2:])]
    with closing(sqlite3.connect(file)) as database:
        database.execute("PRAGMA journal_mode=WAL")
        database.executemany("INSERT INTO messages VALUES (NULL, ?, ?, ?)", rows)
        database.commit()
        shutil.copytree(file.parent, tmp_path / "left")
    before = contents(tmp_path / "left")
    recording = read_recording(tmp_path / "left")
    assert_starts_the_flight(recording, 400)
    assert "cut short" in recording.warnings[0]
    assert contents(tmp_path / "left") == before


@pytest.fixture(scope="module")
def small_bags(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bags")
    return folder, [write(folder / kind, 20).read_bytes() for kind, write in WRITERS.items()]


@settings(derandomize=True, deadline=None, database=None, max_examples=150)
@given(st.integers(0, len(WRITERS) - 1), st.floats(0, 1), st.binary(min_size=1), st.booleans())
def test_damaged_bytes_give_a_recording_or_one_line(small_bags, kind, where, junk, ends):
    folder, bags = small_bags
    at = int(where * len(bags[kind]))
    rest = b"" if ends else bags[kind][at + len(junk) :]
    (folder / "damaged").write_bytes(bags[kind][:at] + junk + rest)
    try:
        assert 0 < len(read_recording(folder / "damaged").uwb) <= 40
    except InputError as error:
        assert str(error).startswith(f"{folder / 'damaged'}: ") and "\n" not in str(error)


def test_an_unknown_storage_is_refused_with_the_way_to_read_it(tmp_path):
    (tmp_path / "metadata.yaml").write_text("rosbag2_bagfile_information: {}\n")
    with pytest.raises(InputError, match="rosbag2_py"):
        read_recording(tmp_path)


def test_rosbag2_py_gives_the_same_raw_messages(tmp_path):
    rosbag2_py = pytest.importorskip("rosbag2_py")
    folder = write_ros2(tmp_path / "bag", flight(), "sqlite3").parent
    (folder / "metadata.yaml").unlink()  # for one in the version of the installed ROS
    rosbag2_py.Reindexer().reindex(rosbag2_py.StorageOptions(uri=str(folder), storage_id="sqlite3"))
    with ExitStack() as cleanup:
        bag = Bag(folder, cleanup)
        ours = [(topic, raw) for topic, batch, _ in bag.batches(bag.topics) for raw in batch]
    assert sorted((topic, raw) for topic, _, raw in scan_with_rosbag2_py(folder)) == sorted(ours)
