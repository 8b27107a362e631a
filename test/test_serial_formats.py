"""What the kits send on a serial port, whole and damaged."""

import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scripts.stand_in_devices import arduino_line, node_frame3
from ugmm_ros.recordings.messages.serial_formats import MAX_LINE_BYTES, Lines, LinkTrack

LEC = "DIST,2,AN0,1151,5.00,8.00,2.25,6.44,AN1,0CA8,0.00,-8.00,2.25,6.50,POS,2.55,2.01,1.71,98"
LES = "1151[5.00,8.00,2.25]=6.44 0CA8[0.00,-8.00,2.25]=6.50 le_us=2868 est[2.55,2.01,1.71,98]"
MAUWB = "AT+RANGE=tid:1,mask:03,seq:65,range:(644,650,0,0,0,0,0,0)"
RANGES = {3: 1.234, 200: 56.789}


def read(text):
    return Lines().feed(f"\n{text}\r\n".encode())


@pytest.mark.parametrize(
    ("line", "ranges"),
    [
        (LEC, [(0x1151, 6.44), (0xCA8, 6.5)]),
        (f"dwm> {LES}", [(0x1151, 6.44), (0xCA8, 6.5)]),
        ("from: 1786\t Range: 2.34 m\t RX power: -79.10 dBm", [(0x1786, 2.34)]),
        (f"{MAUWB},ancid:(4,7,-1,-1,-1,-1,-1,-1)", [(4, 6.44), (7, 6.5)]),
        (f"{MAUWB},rssi:(-77.9,-80.1,0.00,0.00,0.00,0.00,0.00,0.00)", [(0, 6.44), (1, 6.5)]),
        ("3,2.5", [(3, 2.5)]),
        ("A3: 250 cm", [(3, 2.5)]),
        ("0x1786\t2500mm", [(0x1786, 2.5)]),
    ],
)
def test_each_form_of_line_gives_its_ranges(line, ranges):
    (report,) = read(line)
    assert report.ranges == ranges


@pytest.mark.parametrize("line", [LEC, LES])
def test_the_dwm1001_tells_where_its_anchors_are(line):
    assert read(line)[0].positions == {0x1151: (5, 8, 2.25), 0xCA8: (0, -8, 2.25)}


@pytest.mark.parametrize(
    "line",
    [
        LEC[:60],
        LEC.replace("6.44", "644"),
        LES[:24],
        "from: 1786\t Range: 2.3",
        MAUWB[:45],
        "3,24,5.67",
        "3,nan",
        "99999999999,1",
    ],
)
def test_a_line_that_is_cut_or_garbled_gives_nothing(line):
    decoder = Lines()
    assert not decoder.feed(f"\n{line}\n".encode()) and decoder.unread_count == 1


def test_the_first_line_may_lack_its_start_and_an_endless_one_takes_no_memory():
    decoder = Lines()
    assert [r.ranges for r in decoder.feed(b"7,2.34\n17,2.35\n")] == [[(17, 2.35)]]
    assert not decoder.feed(b"x" * (MAX_LINE_BYTES + 1)) and not decoder.feed(b"7,2.34\n")


def summed(frame):
    return frame + bytes([sum(frame) % 256])


def millimetres(metres):
    return round(1000 * metres).to_bytes(3, "little")


def test_each_linktrack_frame_gives_its_tag_its_time_and_its_ranges_to_anchors():
    time = struct.pack("<I", 1500)
    places = b"".join(millimetres(RANGES.get(anchor, 0)) for anchor in range(8))
    tag_frame = summed(
        (b"\x55\x01\x09\x02" + bytes(18) + places).ljust(108, b"\0") + time + bytes(15)
    )
    nodes = [bytes([role, i]) + millimetres(RANGES[i]) + bytes(8) for role, i in ((1, 3), (2, 200))]
    head = b"\x55\x04" + struct.pack("<HBB", 146, 2, 9) + bytes(96) + time + bytes(12) + b"\2"
    reports = LinkTrack().feed(
        tag_frame + summed(head + b"".join(nodes)) + node_frame3(1.5, RANGES, 9)
    )
    assert [r.ranges for r in reports] == [[(3, 1.234)], [(3, 1.234)], list(RANGES.items())]
    assert {(r.tag, r.device_s) for r in reports} == {(9, 1.5)}


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.binary(max_size=200), st.integers(0, 30), st.integers(1, 64))
@pytest.mark.parametrize("kind", [Lines, LinkTrack])
def test_garbage_and_a_half_message_cost_no_whole_one_however_the_bytes_come(kind, junk, cut, size):
    whole = node_frame3(1.0, RANGES) if kind is LinkTrack else arduino_line(3, 1.25)
    data = b"\n" + whole + junk + whole[: cut // (1 + (kind is Lines))] + 6 * whole
    decoder = kind()
    reports = [r for at in range(0, len(data), size) for r in decoder.feed(data[at : at + size])]
    expected = list(RANGES.items()) if kind is LinkTrack else [(3, 1.25)]
    assert sum(report.ranges == expected for report in reports) == 7
