import numpy as np
import pytest
from bag_samples import LOG, ODOMETRY, OLD_LOG, ROS1_LOG, TDOA, TWR, serialized
from hypothesis import given, settings
from hypothesis import strategies as st

from ugmm_ros.errors import InputError
from ugmm_ros.measurements import NO_ANCHOR
from ugmm_ros.recordings.bags.salvage import Topic
from ugmm_ros.recordings.messages import decoders
from ugmm_ros.recordings.messages.decoders import OdometryDecoder, log_variables_by_topic
from ugmm_ros.recordings.messages.odometry import BARE_POSE_TYPES
from ugmm_ros.settings.inputs import InputSettings

FRAMES = ["", "a", "map", "odom", "a_longer_frame"]  # every alignment
ENCODINGS = [{}, {"little_endian": False}, {"ros1": True}]


def uwb_decoder(type_name, log_variables="", ros1=False):
    topic = Topic("/uwb", type_name, "ros1" if ros1 else "cdr")
    return decoders.uwb_decoder(topic, InputSettings(), log_variables)


def decode(decoder, raw):
    return decoder.decode(raw, np.arange(len(raw)))


def rows_of(uwb):
    return list(zip(uwb.t, uwb.id_a, uwb.id_b, uwb.value, strict=True))


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("type_name", [ODOMETRY, *BARE_POSE_TYPES])
def test_poses_decode_whatever_the_frame_names(type_name, encoding):
    fields = {"x": 1, "y": 2, "z": 3, "w": 4, "covariance": range(36), "child_frame_id": "body"}
    raw = [serialized(type_name, 5.25, frame_id=f, **fields, **encoding) for f in FRAMES]
    decoder = OdometryDecoder(type_name, "ros1" in encoding)
    rows = decode(decoder, raw)
    assert rows.t.tolist() == [5.25] * 5
    assert rows.position.tolist() == [[1, 2, 3]] * 5
    assert rows.quaternion.tolist() == [[1, 2, 3, 4]] * 5
    assert decoder.odom_frame == FRAMES[-1]
    if type_name == ODOMETRY:
        assert decoder.body_frame == "body"
        assert rows.twist.tolist() == [[1, 2, 3, 1, 2, 3]] * 5
        assert (np.array([rows.pose_variance, rows.twist_variance]) == range(0, 36, 7)).all()


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize(
    ("type_name", "fields", "id_a"),
    [
        (TDOA, {"ida": 7, "idb": 2, "data": -1.5}, 7),
        (TWR, {"id": 2, "data": -1.5}, NO_ANCHOR),
        ("ugmm_ros/msg/Tdoa", {"id_a": 7, "id_b": 2, "tdoa": -1.5}, 7),
        ("ugmm_ros/msg/Range", {"id": 2, "range": -1.5}, NO_ANCHOR),
    ],
)
def test_measurements_decode(type_name, fields, id_a, encoding):
    raw = [serialized(type_name, 0.5, frame_id=f, **fields, **encoding) for f in FRAMES]
    uwb = decode(uwb_decoder(type_name, ros1="ros1" in encoding), raw)
    assert rows_of(uwb) == [(0.5, id_a, 2, -1.5)] * 5


def test_a_tdoa_from_id_minus_one_is_not_a_range():
    uwb = decode(uwb_decoder(TDOA), [serialized(TDOA, 1, ida=-1, idb=2, data=np.nan)])
    assert uwb.id_a[0] < NO_ANCHOR
    assert np.isnan(uwb.value[0])


@pytest.mark.parametrize(("written", "ros1"), [(LOG, False), (OLD_LOG, False), (ROS1_LOG, True)])
def test_held_and_zero_log_values_are_dropped_across_calls(written, ros1):
    blocks = [[0, 9, 0], [1, 8, 0], [1, 7, 4], [2, 6, 4]]
    raw = [serialized(written, t, ros1, frame_id=FRAMES[t], values=v) for t, v in enumerate(blocks)]
    decoder = uwb_decoder(ROS1_LOG if ros1 else LOG, "tdoa2.d7-0 pm.vbat ranging.distance3", ros1)
    rows = rows_of(decode(decoder, raw[:2])) + rows_of(decode(decoder, raw[2:]))
    assert rows == [(1, 7, 0, 1), (2, NO_ANCHOR, 3, 4), (3, 7, 0, 2)]
    assert decoder.dropped == {"uwb zero log value": 3, "uwb held log value": 2}


def test_a_log_block_of_another_length_is_counted():
    decoder = uwb_decoder(LOG, "tdoa2.d7-0 tdoa2.d0-1")
    raw = [serialized(LOG, 1, values=values) for values in ([1], [1, 2, 3], [1, 2])]
    assert decode(decoder, [*raw, b""]).value.tolist() == [1, 2]
    assert decoder.dropped == {
        "uwb log block does not match input.log_variables": 2,
        "uwb undecodable": 1,
    }


@pytest.mark.parametrize("names", ["", "tdoa2.dist7-0", "tdoa2.d7-0 tdoa2.d01", "tdoa2.d7-0 d0-1"])
def test_log_variables_that_are_missing_or_misspelt_are_refused(names):
    with pytest.raises(InputError, match=r"input\.log_variables"):
        uwb_decoder(LOG, names)


def test_log_variables_pair_with_topics_in_order():
    inputs = InputSettings(uwb_topics=("/a", "/b"), log_variables=("tdoa2.d0-1",))
    assert log_variables_by_topic(inputs) == {"/a": "tdoa2.d0-1", "/b": ""}
    with pytest.raises(InputError, match="more entries"):
        log_variables_by_topic(InputSettings(uwb_topics=("/a",), log_variables=("x.y", "x.z")))


def test_every_cut_of_a_message_is_counted_and_spares_its_neighbours():
    whole = serialized(ODOMETRY, 1, x=5, frame_id="odom")
    decoder = OdometryDecoder()
    rows = decode(decoder, [part for end in range(len(whole)) for part in (whole[:end], whole)])
    assert rows.position[:, 0].tolist() == [5] * len(whole)
    assert (rows.received % 2 == 1).all()
    assert decoder.dropped == {"odometry undecodable": len(whole)}


@pytest.mark.filterwarnings("error")
@settings(derandomize=True, deadline=None, database=None)
@given(st.lists(st.binary(max_size=60).map(lambda b: b"\0\1\0\0" + b) | st.binary(), max_size=6))
def test_any_bytes_give_a_row_or_a_count(raw):
    single = "ugmm_ros/msg/Tdoa", "ugmm_ros/msg/Range", TDOA, TWR, LOG, ROS1_LOG
    deck = "motion.deltaX motion.deltaY range.zrange baro.asl"
    inputs = InputSettings(log_variables=("acc.x acc.y acc.z gyro.x gyro.y gyro.z", deck))
    for decoder in (
        *[uwb_decoder(name, "tdoa2.d0-1") for name in single],
        *[decoders.odometry_decoder(Topic("/a", name, "cdr")) for name in decoders.POSE_TYPES],
        *[
            decoders.aid_decoder(stream, Topic("/a", name, "cdr"), inputs)
            for stream in decoders.AID_DECODERS
            for name in decoders.aid_types(stream)
        ],
    ):
        assert len(decode(decoder, raw)) + decoder.dropped.total() == len(raw)
