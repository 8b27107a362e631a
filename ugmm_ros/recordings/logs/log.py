"""A file of named streams, and the rows that its columns become."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from ugmm_ros.measurements import Barometer, Floats, Flow, Height, Imu, Odometry, Uwb
from ugmm_ros.recordings.bags.salvage import Topic
from ugmm_ros.recordings.ids import as_ids
from ugmm_ros.recordings.messages.crazyflie import crazyflie_imu

_MAX_ACC_PERIODS = 3  # from a gyro sample to the nearest of the accelerometer


@dataclass(frozen=True, eq=False)
class Log:
    """`poses` are those of a motion capture, not odometry."""

    uwb: Uwb
    imu: Imu
    poses: Odometry
    stamps: dict[Topic, Floats]
    warnings: list[str] = field(default_factory=list)
    dropped: Counter[str] = field(default_factory=Counter)
    flow: Flow = field(default_factory=Flow.empty)
    height: Height = field(default_factory=Height.empty)
    barometer: Barometer = field(default_factory=Barometer.empty)

    @property
    def topics(self) -> Counter[Topic]:
        return Counter({topic: len(t) for topic, t in self.stamps.items()})

    def arrivals(self) -> dict[Topic, Floats]:
        return self.stamps


def tdoa_rows(rows: Floats) -> Uwb:
    t, id_a, id_b, value = rows.T
    return Uwb(t, t, as_ids(id_a), as_ids(id_b), value)


def pose_rows(rows: Floats) -> Odometry:
    return Odometry.from_poses(rows[:, 0], rows[:, 1:4], rows[:, 4:])


def imu_rows(gyro: Floats, acc: Floats) -> Imu:
    """From two streams of t, x, y, z, at the gyro's stamps. The accelerometer's gaps stay gaps."""
    gyro, acc = gyro[np.isfinite(gyro[:, 0])], acc[np.isfinite(acc[:, 0])]
    stamps, first = np.unique(acc[:, 0], return_index=True)
    if len(stamps) < 2:
        return Imu.empty()
    after = np.searchsorted(stamps, gyro[:, 0]).clip(1, len(stamps) - 1)
    nearest_s = np.abs(stamps[[after - 1, after]] - gyro[:, 0]).min(axis=0)
    gyro = gyro[nearest_s <= _MAX_ACC_PERIODS * np.median(np.diff(stamps))]
    t = gyro[:, 0]
    with np.errstate(all="ignore"):
        force = np.column_stack([np.interp(t, stamps, axis) for axis in acc[first, 1:].T])
    return crazyflie_imu(t, t, gyro[:, 1:], force)
