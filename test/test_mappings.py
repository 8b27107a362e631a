"""Other projects' range messages, built from their own field lists by `rosbags`."""

import numpy as np
import pytest
from bag_samples import START_S, TDOA, register, serialized, write_ros1, write_ros2
from hypothesis import given, settings
from hypothesis import strategies as st

from ugmm_ros import NO_ANCHOR, NO_TAG, InputError, Settings, read_recording
from ugmm_ros.limits import MAX_LIST_ITEMS
from ugmm_ros.recordings.bags.salvage import Topic
from ugmm_ros.recordings.messages.decoders import uwb_decoder, uwb_types
from ugmm_ros.settings.inputs import InputSettings

pytestmark = pytest.mark.filterwarnings("error")

HEADER = "std_msgs/Header header"
LINKTRACK = "uint8 role; uint8 id; uint32 local_time; uint32 system_time; float32 voltage"
MOTION = "float32[3] pos_3d; float32[3] eop_3d; float32[3] vel_3d"
ATTITUDE = "float32[3] angle_3d; float32[4] quaternion; float32[3] gyro_3d; float32[3] acc_3d"
STAMPS = "float32 covariance; uint64 tx1; uint64 rx1; float32 fpp1"
NOOPLOOP = {
    "LinktrackNode2": "uint8 role; uint8 id; float32 dis; float32 fp_rssi; float32 rx_rssi",
    "LinktrackNodeframe2": f"{LINKTRACK}; {MOTION}; {ATTITUDE}; LinktrackNode2[] nodes",
    "LinktrackNodeframe3": f"{LINKTRACK}; LinktrackNode2[] nodes",
    "LinktrackTagframe0": f"{LINKTRACK}; {MOTION}; float32[8] dis_arr; {ATTITUDE}",
}
FIELDS = {
    **{f"nlink_parser/msg/{name}": fields for name, fields in NOOPLOOP.items()},
    **{f"nlink_parser_ros2_interfaces/msg/{name}": fields for name, fields in NOOPLOOP.items()},
    **{
        f"stamped/msg/{name}": f"{HEADER}; {fields}" if "frame" in name else fields
        for name, fields in NOOPLOOP.items()
    },
    "fork/msg/LinktrackNodeframe3": f"float64 t; {LINKTRACK}; nlink_parser/LinktrackNode2[] nodes",
    "dwm1001_ros_interfaces/msg/Anchor": "string id; geometry_msgs/Point location; float64 dist",
    "dwm1001_ros_interfaces/msg/UWBMeas": "Anchor[] measurements",
    "gtec_msgs/msg/Ranging": "int16 anchor_id; int16 tag_id; int32 range; int32 seq; float64 rss",
    "gtec_msgs/msg/PozyxRanging": "int32 origin_id; int16 origin_type; int32 destination_id;"
    "int16 destination_type; int32 range; int32 ts; int32 seq; float64 rx_power",
    "marvelmind_ros2_msgs/msg/BeaconDistance": "uint8 address_hedge; uint8 address_beacon;"
    "float64 distance_m",
    "uwb_msgs/msg/RangeStamped": f"{HEADER}; float32 range; uint64 from_id; uint64 to_id; {STAMPS}",
    "uwb_ros/msg/RangeStamped": f"{HEADER}; float32 range; uint8 from_id; uint8 to_id; {STAMPS}",
    "px4_msgs/msg/SensorUwb": "uint64 timestamp; uint32 sessionid; uint32 time_offset;"
    "uint32 counter; uint16 mac; uint16 mac_dest; uint16 status; uint8 nlos; float32 distance;"
    "float32 aoa_azimuth_dev",
    "uwb_driver/msg/UwbRange": f"{HEADER}; uint16 msg_id; uint8 requester_id; uint8 responder_id;"
    "int8 requester_idx; int8 responder_idx; uint8 range_status; uint8 antenna;"
    "uint16 stopwatch_time; float32 distance; float32 coarse_range",
    "isas_msgs/msg/RTLSRange": "uint16 id; geometry_msgs/Point pos; float32 pr; float32 range;"
    "float32 mean; float32 var; float32 fpp; float32 rxp; float32 csn; float32 cmn; uint8 toc;"
    "uint8 ra",
    "isas_msgs/msg/RTLSStick": f"{HEADER}; uint16 id; uint32 t; geometry_msgs/Point pos;"
    "geometry_msgs/Point mean; geometry_msgs/Vector3 hrp; uint8 noga; uint8 nora;"
    "RTLSRange[] ranges",
    "mine/msg/Scan": f"{HEADER}; string[] remarks; int16[] cir; string[] ids; uint16[] distances",
    "mine/msg/Difference": "uint64 time_ns; bool ok; uint8 first; uint8 second; float32 metres",
}
RANGE, FLOAT = "sensor_msgs/msg/Range", "std_msgs/msg/Float64"
SCAN = "mine/Scan: header; string[]; int16[]; string[] anchor; uint16[] range_cm"
STAMP, ARRIVAL = START_S + 0.25, START_S + 0.5
NODES = [{"role": 1, "id": 3, "dis": 2.5}, {"role": 2, "id": 9}, {"role": 1, "id": 0, "dis": 4.0}]
DWM = [{"id": "1151", "dist": 2.5}, {"id": "C584", "dist": 4.0}]
FLARES = [{"id": 3, "range": 2.5, "ra": 1}, {"id": 5, "range": 9}, {"id": 0, "range": 4, "ra": 1}]
BOTH = [(7, 3, 2.5), (7, 0, 4.0)]
CASES = {  # topic, the message's fields, whether it has a stamp, and its (tag, anchor, range)
    **{
        f"{package}/msg/Linktrack{name}": ("/nlink", {"role": 2, "id": 7, **fields}, False, rows)
        for package in ("nlink_parser", "nlink_parser_ros2_interfaces")
        for name, fields, rows in (
            ("Nodeframe2", {"nodes": NODES}, BOTH),
            ("Nodeframe3", {"nodes": NODES}, BOTH),
            ("Tagframe0", {"dis_arr": [4, 0, 0, 2.5, 0, 0, 0, 0]}, BOTH[::-1]),
        )
    },
    "dwm1001_ros_interfaces/msg/UWBMeas": (
        "/uwb/ID_5722/distances",
        {"measurements": DWM},
        False,
        [(0x5722, 0x1151, 2.5), (0x5722, 0xC584, 4.0)],
    ),
    FLOAT: ("/dwm1001/tag/drone/to/anchor/AN3/distance", {"data": 2.5}, False, [(NO_TAG, 3, 2.5)]),
    RANGE: (
        "/uwb/range",
        {"frame_id": "anchor_3", "range": 2.5, "max_range": 50},
        True,
        [(NO_TAG, 3, 2.5)],
    ),
    **{
        name: ("/uwb", dict(zip(keys.split(), (7, 3, value), strict=True)), has_stamp, BOTH[:1])
        for name, keys, value, has_stamp in (
            ("gtec_msgs/msg/Ranging", "tag_id anchor_id range", 2500, False),
            ("gtec_msgs/msg/PozyxRanging", "origin_id destination_id range", 2500, False),
            (
                "marvelmind_ros2_msgs/msg/BeaconDistance",
                "address_hedge address_beacon distance_m",
                2.5,
                False,
            ),
            ("uwb_msgs/msg/RangeStamped", "from_id to_id range", 2.5, True),
            ("uwb_ros/msg/RangeStamped", "from_id to_id range", 2.5, True),
            ("px4_msgs/msg/SensorUwb", "mac mac_dest distance", 2.5, True),
            ("uwb_driver/msg/UwbRange", "requester_id responder_id distance", 2.5, True),
        )
    },
    "isas_msgs/msg/RTLSStick": ("/rtls_flares", {"id": 7, "ranges": FLARES}, True, BOTH),
}


def encoded(type_name, ros1=False, **fields):
    for name, text in FIELDS.items():
        register(name, text, ros1)
    return serialized(type_name, STAMP, ros1, timestamp=round(STAMP * 1e6), **fields)


def rows_of(uwb):
    return list(zip(uwb.tag.tolist(), uwb.id_b.tolist(), uwb.value.round(6).tolist(), strict=True))


@pytest.fixture
def read(tmp_path_factory):
    """Reads a bag of (topic, type, fields), with these settings."""

    def run(*messages, **values):
        written = [
            (topic, type_name, ARRIVAL + row, encoded(type_name, **fields))
            for row, (topic, type_name, fields) in enumerate(messages)
        ]
        bag = write_ros2(tmp_path_factory.mktemp("mapped") / "bag", written)
        return read_recording(bag, Settings().updated(values))

    return run


@pytest.mark.parametrize("storage", ["mcap", "big-endian sqlite3", "ROS 1"])
@pytest.mark.parametrize("type_name", CASES)
def test_each_type_gives_its_ranges_from_a_bag_with_no_setting(tmp_path, type_name, storage):
    topic, fields, has_stamp, rows = CASES[type_name]
    raw = encoded(type_name, storage == "ROS 1", little_endian="big" not in storage, **fields)
    messages = [(topic, type_name, ARRIVAL, raw)]
    if storage == "ROS 1":
        bag = write_ros1(tmp_path / "a.bag", messages)
    else:
        bag = write_ros2(tmp_path / "bag", messages, storage.split()[-1])
    recording = read_recording(bag)
    assert rows_of(recording.uwb) == rows and not recording.warnings
    assert set(recording.uwb.id_a) == {NO_ANCHOR}
    assert set(recording.uwb.t) == {STAMP if has_stamp else ARRIVAL}


def test_lists_of_any_length_keep_their_order_and_a_cut_one_spoils_only_itself():
    type_name = "dwm1001_ros_interfaces/msg/UWBMeas"
    sent = [DWM, [], [{"id": "A", "dist": 1}, *DWM], DWM[1:]]
    raw = [encoded(type_name, measurements=items) for items in sent]
    decoder = uwb_decoder(Topic("/renamed", type_name, "cdr"), InputSettings())
    uwb = decoder.decode([raw[0], raw[2][:-9], *raw[1:]], np.arange(5))
    assert uwb.id_b.tolist() == [0x1151, 0xC584, 10, 0x1151, 0xC584, 0xC584]
    assert uwb.t.tolist() == [0, 0, 3, 3, 3, 4] and set(uwb.tag) == {NO_TAG}
    too_long = encoded(type_name, measurements=DWM[:1] * (MAX_LIST_ITEMS + 1))
    assert not len(decoder.decode([too_long, raw[1]], np.arange(2)))
    assert decoder.dropped == {"uwb undecodable": 2}


def test_a_driver_that_repeats_its_frames_on_all_topics_gives_each_range_once(read):
    kinds = [f"nlink_parser_ros2_interfaces/msg/{name}" for name in list(NOOPLOOP)[1:]]
    messages = [
        (f"/nlink_{number}", kind, {"local_time": time, "nodes": NODES} if number == 1 else {})
        for time in (1, 1, 2, 2, 2)
        for number, kind in enumerate(kinds)
    ]
    recording = read(*messages)
    assert recording.uwb.value.tolist() == [2.5, 4, 2.5, 4] and not recording.warnings
    assert recording.dropped["uwb held message"] == 3 + 4 + 4


@pytest.mark.parametrize("frame", ["", "map", "nlink_link"])
@pytest.mark.parametrize("name", list(NOOPLOOP)[1:])
def test_nooploops_ports_that_put_a_header_first_give_the_same_ranges(read, name, frame):
    _, fields, _, rows = CASES[f"nlink_parser/msg/{name}"]
    moving = {"vel_3d": [0.5, 0.25, 0.125], "frame_id": frame}
    uwb = read(("/nlink", f"stamped/msg/{name}", fields | moving)).uwb
    assert rows_of(uwb) == rows and set(uwb.t) == {STAMP}


def test_a_fork_with_other_fields_is_refused_until_it_is_described(read):
    message = "/nlink", "fork/msg/LinktrackNodeframe3", {"id": 7, "nodes": NODES}
    with pytest.raises(InputError, match=r"no UWB value is usable.*mapping"):
        read(message)
    mapping = (
        "fork/LinktrackNodeframe3: float64; uint8; uint8 tag; uint32[3];"
        "[uint8 ==1; uint8 anchor; float32 range_m; float32[2]]"
    )
    assert rows_of(read(message, **{"input.uwb_mappings": [mapping]}).uwb) == BOTH


@pytest.mark.parametrize(
    ("topic", "frame", "anchor"),
    [
        ("/uwb/range", "A3", 3),
        ("/uwb/range", "0x6e2a", 0x6E2A),
        ("/robot1/uwb/range", "uwb_3", 3),
        ("/robot1/uwb/anchor_3/range", "uwb0", 3),
        ("/uwb/n_7/n_3/distance", "tag_7", 3),
        ("/uwb/range_3", "dwm1001", 3),
        ("/uwb/range_3", "uwb0", None),
        ("/uwb/range", "base_link", None),
    ],
)
def test_a_plain_range_takes_its_anchor_from_the_frame_or_the_topic(read, topic, frame, anchor):
    message = topic, RANGE, {"frame_id": frame, "range": 2.5}
    if anchor is None:
        with pytest.raises(InputError, match="no single anchor id"):
            read(message)
    else:
        assert read(message).uwb.id_b.tolist() == [anchor]


def test_a_topic_for_each_anchor_is_one_source_and_other_sensors_are_left_alone(read):
    ranges = [
        (f"/uwb/anchor{n}", RANGE, {"range": value, "min_range": 0.1, "max_range": 30})
        for n, value in ((1, 2), (2, 31), (2, 3))
    ]
    others = [("/sonar_1", RANGE, {"range": 1}), ("/battery", FLOAT, {"data": 4})]
    recording = read(*ranges, *others)
    assert rows_of(recording.uwb) == [(NO_TAG, 1, 2), (NO_TAG, 2, 3)]
    assert recording.dropped == {"uwb marked invalid by its driver": 1}
    assert read(*ranges, ("/tdoa", TDOA, {"data": 9})).uwb.value.tolist() == [9]
    assert read(*others, **{"input.uwb_topics": ["sonar_1"]}).uwb.id_b.tolist() == [1]
    with pytest.raises(InputError, match="no UWB"):
        read(*others)
    with pytest.raises(InputError, match="/battery holds no anchor id"):
        read(*others, **{"input.uwb_topics": ["battery"]})
    with pytest.raises(InputError, match="several topics"):
        read(*ranges, ("/robot2/uwb/anchor1", RANGE, {}))


def test_the_topics_of_several_tags_are_read_once_the_tags_are_given(read):
    messages = [(f"/tag/T{n}/to/anchor/A3/distance", FLOAT, {"data": n}) for n in (1, 2)]
    with pytest.raises(InputError, match=r"several topics.*--tag"):
        read(*messages)
    recording = read(*messages, **{"tags.ids": [1, 2, 5], "tags.lever_arms": [0] * 9})
    assert rows_of(recording.uwb) == [(1, 3, 1), (2, 3, 2)]
    assert "tags 5 were never heard" in recording.warnings[0]
    with pytest.raises(InputError, match="from the tags 1, 2; give those"):
        read(*messages, **{"tags.ids": [5], "tags.lever_arms": [0] * 3})


def test_each_antenna_is_a_tag_and_several_tags_at_one_lever_arm_are_named(read):
    sent = [{"antenna": 0x10}, {"antenna": 0x01}, {"range_status": 1}]
    kind = "uwb_driver/msg/UwbRange"
    recording = read(*[("/uwb", kind, {"requester_id": 200, **fields}) for fields in sent])
    assert recording.uwb.tag.tolist() == [200, 1200]
    assert "tags 200, 1200 are all taken to be at the one lever arm" in recording.warnings[0]


def test_our_own_types_take_the_tag_from_the_frame_id(read):
    frames = "robot/tag_8", "tag9", "uwb3", ""
    recording = read(*[("/tdoa", "ugmm_ros/msg/Tdoa", {"frame_id": frame}) for frame in frames])
    assert recording.uwb.tag.tolist() == [8, 9, NO_TAG, NO_TAG]


def test_a_user_describes_a_type_with_lists_side_by_side(read):
    sent = [
        {"remarks": ["a", "bc"], "cir": [1, 2, 3], "ids": ["A3", "8C1A"], "distances": [250, 400]},
        {"ids": ["A1"], "distances": [1, 2]},
        {"ids": ["A1"], "distances": [100]},
    ]
    messages = [("/scan", "mine/msg/Scan", fields) for fields in sent]
    with pytest.raises(InputError, match=r"no UWB.*input\.uwb_mappings"):
        read(*messages)
    recording = read(*messages, **{"input.uwb_mappings": [SCAN]})
    assert rows_of(recording.uwb) == [(NO_TAG, 3, 2.5), (NO_TAG, 0x8C1A, 4), (NO_TAG, 1, 1)]
    assert recording.dropped.total() == 1


def test_a_user_describes_a_tdoa_with_a_stamp_of_its_own(read):
    mapping = "mine/msg/Difference: uint64 stamp_ns; bool !=0; uint8 anchor_a; uint8 anchor;"
    fields = {"time_ns": 5 * 10**9, "first": 4, "second": 6, "metres": -1.5}
    messages = [("/d", "mine/msg/Difference", fields | {"ok": ok}) for ok in (True, False)]
    uwb = read(*messages, **{"input.uwb_mappings": [f"{mapping} float32 tdoa_m"]}).uwb
    assert np.column_stack([uwb.t, uwb.id_a, uwb.id_b, uwb.value]).tolist() == [[5, 4, 6, -1.5]]


@pytest.mark.parametrize(
    ("mapping", "cause"),
    [
        ("header; int32 anchor; float32 range_m", "begin with the type"),
        ("a/B: int32 anchor, float32 range_m", "no field"),
        ("a/B: int32 anchor; float range_m", "no field"),
        ("a/B: int32 anchor; float32 range", "unknown use.*range_m"),
        ("a/B: int32 anchor; string range_m", "unknown use"),
        ("a/B: int32 anchor; float32", "name one field range_m"),
        ("a/B: int32 anchor; float32 tdoa_m", "anchor_a"),
        ("a/B: float32 range_m", "nothing tells the anchor"),
        ("a/B: int32 anchor; int32 anchor; float32 range_m", "two fields"),
        ("a/B: [int32 anchor; float32[] range_m]", "second list"),
        ("a/B: [int32 anchor; float32 range_m", "no field"),
        ("a/B: float32[99999] range_m", f"1 to {MAX_LIST_ITEMS}"),
        ("a/B: float32[0] range_m", f"1 to {MAX_LIST_ITEMS}"),
        ("a/B: float32 range_m; topic=/{beacon}", "may hold"),
    ],
)
def test_a_faulty_mapping_is_refused_with_the_cause(mapping, cause):
    with pytest.raises(InputError, match=rf"input\.uwb_mappings.*{cause}"):
        uwb_types(InputSettings(uwb_mappings=(mapping,)))


@settings(derandomize=True, deadline=None, database=None, max_examples=300)
@given(st.sampled_from(list(CASES)), st.floats(0, 1), st.binary(max_size=12), st.integers(0, 12))
def test_a_damaged_message_never_raises_and_spares_its_neighbours(type_name, where, junk, lost):
    topic, fields, _, rows = CASES[type_name]
    whole = encoded(type_name, **fields)
    at = int(where * len(whole))
    decoder = uwb_decoder(Topic(topic, type_name, "cdr"), InputSettings())
    uwb = decoder.decode([whole, whole[:at] + junk + whole[at + lost :], b"", whole], np.arange(4))
    assert rows_of(uwb[uwb.received == 0]) == rows_of(uwb[uwb.received == 3]) == rows


def test_the_untouched_isas_bag_gives_the_ranges_of_its_converted_copy_and_its_imu(shared):
    raw = read_recording(shared / "field/isas1/ISAS-Walk1.bag")
    converted = read_recording(shared / "field/isas1/run.mcap").uwb
    np.testing.assert_array_equal(raw.uwb.value, converted.value)
    np.testing.assert_array_equal(raw.uwb.id_b, converted.id_b)
    np.testing.assert_allclose(raw.uwb.t, converted.t, rtol=0, atol=2e-6)
    assert len(raw.imu) == 4839 and not raw.warnings
