"""The CSV of the UTIL data set: a micro-SD log's streams side by side, in the firmware's units."""

from __future__ import annotations

from collections import Counter

import numpy as np

from ugmm_ros.measurements import Barometer, Floats, Height
from ugmm_ros.recordings.bags.salvage import Topic
from ugmm_ros.recordings.logs.log import Log, imu_rows, pose_rows, tdoa_rows
from ugmm_ros.recordings.logs.uwb_rows import check_lengths, check_stamps, in_order
from ugmm_ros.recordings.messages.crazyflie import crazyflie_flow
from ugmm_ros.recordings.text_files.layout import Form
from ugmm_ros.recordings.text_files.stamps import stamps
from ugmm_ros.recordings.text_files.table import Table
from ugmm_ros.recordings.text_files.tum import POSE_COLUMNS

UTIL_TDOA_COLUMNS = ("t_tdoa", "ida", "idb", "tdoa_meas")
_OTHER_STREAMS = {
    "acc": ("t_acc", "acc_x", "acc_y", "acc_z"),
    "gyro": ("t_gyro", "gyro_x", "gyro_y", "gyro_z"),
    "flow": ("t_flow", "deltax", "deltay"),
    "tof": ("t_tof", "tof"),  # which alone is converted, to m
    "baro": ("t_baro", "baro"),
    "pose": ("t_pose", *[f"pose_{name}" for name in POSE_COLUMNS[1:]]),
}
_OPTIONAL = tuple(name for names in _OTHER_STREAMS.values() for name in names)
UTIL_TABLE = Form(
    UTIL_TDOA_COLUMNS,
    _OPTIONAL,
    gaps=tuple((name,) for name in (*UTIL_TDOA_COLUMNS, *_OPTIONAL)),
    is_log=True,
)


def parse_util_csv(text: str, name: str) -> Log:
    """The streams are padded with blanks, so each has rows of its own."""
    table = Table(text, UTIL_TABLE)
    columns, unit = dict(table.numbers), table.found["t_tdoa"].unit
    for clock in [each for each in columns if each.startswith("t_")]:
        if unit and not table.found[clock].unit:  # the streams share one clock
            columns[clock] = unit.to_si(columns[clock])
        else:
            columns[clock] = stamps(table, clock)
    check_lengths(table, "tdoa_meas")

    def stream(names: tuple[str, ...]) -> Floats:
        if not set(names) <= set(columns):
            return np.empty((0, len(names)))
        rows = np.column_stack([columns[name] for name in names])
        return rows[~np.isnan(rows).all(axis=1)]

    rows = {name: stream(names) for name, names in _OTHER_STREAMS.items()}
    rows["tdoa"] = stream(UTIL_TDOA_COLUMNS)
    stamped = np.isfinite(rows["tdoa"][:, 0]) & ~np.isnan(rows["tdoa"][:, 3])
    check_stamps(uwb := tdoa_rows(rows["tdoa"][stamped]), table, "t_tdoa")
    rows = {kind: each[in_order(each[:, 0])] for kind, each in rows.items()}
    flow, tof, baro = rows["flow"], rows["tof"], rows["baro"]
    return Log(
        uwb[in_order(uwb.t)],
        imu_rows(rows["gyro"], rows["acc"]),
        pose_rows(rows["pose"]),
        {Topic(name, "CSV columns", ""): each[:, 0] for name, each in rows.items()},
        table.cut_warnings(name),
        +Counter({"uwb undecodable": int((~stamped).sum())}),
        crazyflie_flow(flow[:, 0], flow[:, 0], flow[:, 1:]),
        Height(tof[:, 0], tof[:, 0], tof[:, 1]),
        Barometer(baro[:, 0], baro[:, 0], baro[:, 1]),
    )
