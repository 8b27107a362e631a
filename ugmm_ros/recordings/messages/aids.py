"""Decoders of optical flow, heights and air pressure that come in standard messages."""

from __future__ import annotations

import numpy as np

from ugmm_ros.measurements import Barometer, Floats, Flow, Height
from ugmm_ros.recordings.messages.decoder import Decoder
from ugmm_ros.recordings.messages.wire import MessageCursor

FLOW_TYPE = "geometry_msgs/msg/Vector3Stamped"  # ROS has none of its own for flow
HEIGHT_TYPE = "sensor_msgs/msg/Range"
PRESSURE_TYPE = "sensor_msgs/msg/FluidPressure"

# The standard atmosphere's troposphere.
_SEA_LEVEL_PA, _SCALE_M, _EXPONENT = 101_325.0, 44_330.8, 5.25588
_AIR_PA = 30_000.0, 130_000.0  # from the highest peak to a deep mine; others are in hPa, or no air


def pressure_altitude(pascals: Floats) -> Floats:
    return _SCALE_M * (1 - (pascals / _SEA_LEVEL_PA) ** (1 / _EXPONENT))


def pressure_at(altitude: Floats) -> Floats:
    return _SEA_LEVEL_PA * np.maximum(1 - altitude / _SCALE_M, 0.0) ** _EXPONENT


class FlowDecoder(Decoder[Flow]):
    """The vector's x and y are `Flow.rate`."""

    kind = Flow

    def _decode(self, cursor: MessageCursor, received: Floats) -> Flow:
        t, _ = cursor.header()
        rows = Flow(t, received, cursor.floats("<f8", 3)[:, :2].copy())
        return self._keep(rows, cursor.intact, "flow undecodable")


class HeightDecoder(Decoder[Height]):
    """Drivers send a limit, or infinity (REP 117), when they see nothing."""

    kind = Height

    def _decode(self, cursor: MessageCursor, received: Floats) -> Height:
        t, frame = cursor.header()
        cursor.skip(1)  # the kind of radiation
        _, low, high, distance = cursor.floats("<f4", 4).T
        intact = cursor.intact
        self._note_frame(cursor, frame)
        high = np.where(high > low, high, np.inf)  # a limit that leaves no room was not set
        within = (np.fmax(low, 0.0) < distance) & (distance < high)
        rows = self._keep(Height(t, received, distance.copy()), intact, "height undecodable")
        return self._keep(rows, within[intact], "height outside its sensor's range")


class PressureDecoder(Decoder[Barometer]):
    kind = Barometer

    def _decode(self, cursor: MessageCursor, received: Floats) -> Barometer:
        t, _ = cursor.header()
        pascals, intact = cursor.floats("<f8", 2)[:, 0], cursor.intact
        of_air = np.clip(pascals, *_AIR_PA)
        rows = Barometer(t, received, pressure_altitude(of_air))
        rows = self._keep(rows, intact, "barometer undecodable")
        return self._keep(rows, (of_air == pascals)[intact], "barometer not air pressure in Pa")
