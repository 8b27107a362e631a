"""Tables of ranges and TDOA as recordings."""

import numpy as np
import pytest

from ugmm_ros import NO_ANCHOR, InputError, Settings, evaluate, read_recording, simulate_flight
from ugmm_ros.cli import main
from ugmm_ros.recordings.text_files.anchors import write_anchors
from ugmm_ros.recordings.text_files.tum import read_tum, write_tum

pytestmark = pytest.mark.filterwarnings("error")

TIMES, IDS = np.arange(30) / 10, (16, 17, 18)
VALUES = (3 + np.random.default_rng(0).permutation(90).reshape(30, 3) / 100).round(2)
RANGES = [(t, NO_ANCHOR, i, VALUES[k, n]) for k, t in enumerate(TIMES) for n, i in enumerate(IDS)]
TDOA = [(t, i, i + 1, value) for t, _, i, value in RANGES]
UTIL = "t_tdoa,idA,idB,tdoa_meas"


def long(header, line):
    fields = ({"t": t, "i": i, "j": i + 1, "v": v} for t, _, i, v in RANGES)
    rows = (line.format(**f, ms=round(1e3 * f["t"]), mm=round(1e3 * f["v"])) for f in fields)
    return "\n".join([header, *rows, ""])


def wide(header, line="{t},{0},{1},{2}", scale=1):
    rows = (line.format(*(scale * v).round(2), t=t) for t, v in zip(TIMES, VALUES, strict=True))
    return "\n".join([header, *rows, ""])


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "log.csv").write_text(text)
        return read_recording(tmp_path / "log.csv")

    return read


def assert_is(recording, expected):
    uwb = recording.uwb
    rows = np.column_stack([uwb.t - uwb.t[0], uwb.id_a, uwb.id_b, uwb.value])
    np.testing.assert_allclose(rows, expected, atol=1e-6)


@pytest.mark.parametrize(
    "text",
    [
        long("time,anchor,range", "{t},{i},{v}"),
        long("", "{t} {i} {v}"),
        long("Run 2\nDistance (mm);RSSI;Anchor ID;millis", "{mm};-80;A{i};{ms}"),
        long(",timestamp,from,to,dist_m", "7,1700000{ms:06},T1,0x{i:x},{v}"),
        long("t_ms,address (hex),range,unit", "{ms},{i:x},{mm},mm"),
        long("# ranges in mm\nid,time,anchor_id,range", "1,{t},{i},{mm}"),
        long("datetime,id,distance", "2024-05-01 12:00:{t:06.3f},{i},{v}"),
        wide("time,A16,A17,A18"),
        wide("18,time,16,17", "{2},{t},{0},{1}"),
        wide("t 0x10 0x11 0x12", "{t} {0} {1} {2}"),
        wide("Time (s),d16 [cm],d17 [cm],d18 [cm]", scale=100),
        wide("t,range_16_mm,range_17_mm,range_18_mm,rssi_16", "{t},{0},{1},{2},-80", 1000),
        wide("t,x,y,z,anchor16_range,anchor17_range,anchor18_range", "{t},0,0,0,{0},{1},{2}"),
        wide("Timestamp,ranging.distance16,ranging.distance17,ranging.distance18"),
        wide("t,id1,dist1,id2,dist2,id3,dist3", "{t},16,{0},17,{1},18,{2}"),
        wide("t,d16,d17,d18", "{t},{0},,\n{t},NaN,{1},0\n{t},-1,n/a,{2}"),
    ],
    ids=lambda text: text[:30],
)
def test_each_form_gives_the_same_ranges(read, text):
    assert_is(read(text), RANGES)


@pytest.mark.parametrize(
    "text",
    [
        long("time,id_a,id_b,tdoa", "{t},{i},{j},{v}"),
        long("t,anchor2,anchor1,distanceDiff (mm)", "{t},{j},{i},{mm}"),
        long("t,reference,anchor,tdoa_m", "{t},{i},{j},{v}"),
        wide("t,tdoa_16_17,tdoa_17_18,tdoa_18_19"),
        wide("t,tdoa2.d16-17,tdoa2.d17-18,tdoa2.d18-19"),
        wide("t,A16-A17,A17-A18,A18-A19"),
        long("t_tdoa (ms),idA,idB,tdoa_meas (mm)", "{ms},{i},{j},{mm}"),
        long(f"stamps in us\n{UTIL}", "{ms}000,{i},{j},{v}"),
        long(UTIL, "1700000{ms:06}000000,{i},{j},{v}"),
    ],
    ids=lambda text: text[:30],
)
def test_each_form_gives_the_same_tdoa(read, text):
    assert_is(read(text), TDOA)


@pytest.mark.parametrize("header", [UTIL, "t,id_a,id_b,tdoa"])
def test_rows_may_come_in_any_order(read, header):
    _, *rows = long(header, "{t},{i},{j},{v}").splitlines()
    assert_is(read("\n".join([header, *reversed(rows)])), TDOA)
    assert_is(read("\n".join([header, *rows[45:], *rows[:45]])), TDOA)
    assert_is(read("\n".join([header, *rows[::3], *rows[1::3], *rows[2::3]])), TDOA)


def test_clock_times_go_on_past_midnight(read):
    uwb = read("time,anchor,range\n23:59:59.9,1,2.5\n00:00:00.1,1,2.6\n").uwb
    assert np.diff(uwb.t) == pytest.approx([0.2])


def test_a_value_that_is_held_counts_once_for_each_tag(read):
    line = "{t},8,{0},{1},{2}\n{t},9,{2},{1},{0}\n{t}1,8,{0},{1},{2}\n{t}1,9,{2},{1},{0}"
    recording = read(wide("t,tag,d16,d17,d18", line))
    assert recording.uwb.value[recording.uwb.tag == 8].tolist() == VALUES.ravel().tolist()
    assert recording.dropped == {"uwb held table value": 180}


@pytest.mark.parametrize("cut", ["3", "3.0,1", "3.0,3.1,3."])
def test_a_cut_last_line_is_left_out_and_named(read, cut):
    recording = read(wide("t,d16,d17,d18") + cut)
    assert_is(recording, RANGES)
    assert recording.warnings == ("log.csv is cut short; its line 32 is left out",)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (long("time,anchor,range", "{t},{i},{mm}"), r"hardly is metres.*\"range \(mm\)\""),
        (wide("t,d16,d17,d18", scale=100), "hardly is metres"),
        (long("t,id_a,id_b,tdoa", "{t},{i},{j},{v}e-9"), "hardly is metres"),
        (long("t,id_a,id_b,tdoa (ns)", "{t},{i},{j},{v}"), "unit 'ns'"),
        (wide("t,d16 (cm),d17,d18"), "only some of the lengths"),
        (long("time,anchor,range", "{t},{i},{v}  # ft"), "unit of length in doubt"),
        (long("time,anchor,range", "{ms},{i},{v}"), r"hardly is seconds.*\"time \(ms\)\""),
        (long(UTIL, "{ms},{i},{j},{v}"), r"\"t_tdoa \(ms\)\""),
        (long(UTIL, "{ms}000,{i},{j},{v}"), r"\"t_tdoa \(us\)\""),
        (long(UTIL, "200{ms:04}000000,{i},{j},{v}"), r"\"t_tdoa \(ns\)\""),
        (long("time,anchor,range", "{t:.0f},{i},{v}"), "too coarse"),
        (wide("t,d16,d17,d18") + wide("", "{t}5,{0},{1},{2}"), "restart"),
        (long("t,anchor1,anchor2,value", "{t},{i},{j},{v}"), "may be ids or ranges"),
        (wide("t,d16,range_0x10,d18"), "two columns for one anchor"),
        (wide("t,d16,d17,A18"), "'A18' may hold ranges or ids"),
        (long("t,anchor,range", "{t},door,{v}"), "line 2 has 'door' for an id"),
        (long("t,anchor,range", "{t},{i},{v}m"), "line 2 has .* for range"),
        (long("t,id_a,id_b,distance", "{t},{i},{j},{v}"), "no header that is understood"),
        (long("", "{t},{mm},{i}"), "no header that is understood"),
        (wide(""), "no header that is understood"),
        ("time,anchor,range\n1,2,0\n2,2,\n", "no UWB"),
    ],
    ids=lambda value: value[:24],
)
def test_a_table_in_doubt_is_refused_with_the_cause(read, text, cause):
    with pytest.raises(InputError, match=f"log.csv: .*{cause}"):
        read(text)


def test_a_table_and_a_tum_file_are_solved(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    flight = simulate_flight(0, 12.0, room="empty", uwb_mode="range", uwb_hz=60, odometry_hz=20)
    uwb = flight.recording.uwb
    rows = np.column_stack([1e3 * uwb.t, uwb.id_b, 1e3 * uwb.value])
    np.savetxt("log.txt", rows, "%.0f", header="time anchor range_mm")
    write_tum("odometry.tum", flight.recording.odometry)
    write_anchors("anchors.yaml", flight.anchors)
    inputs = "log.txt --odometry odometry.tum --anchors anchors.yaml"
    assert main(f"inspect {inputs}".split()) == 0 and "range to 7" in capsys.readouterr().out
    assert main(f"batch {inputs} --lever-arm 0 0 0.09 --no-report --out out".split()) == 0
    assert evaluate(read_tum("out/trajectory.tum"), flight.truth).rmse_m < 0.2
    assert len(read_recording("log.txt", Settings()).uwb) == len(uwb)
