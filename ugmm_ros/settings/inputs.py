"""Where the measurements and the anchors come from."""

from dataclasses import dataclass

from ugmm_ros.errors import InputError
from ugmm_ros.limits import MAX_ANCHOR_ID, MAX_TAGS
from ugmm_ros.settings.schema import Group, setting

NO_TOPIC = "none"
"""In place of a topic's name: do without that sensor."""


@dataclass(frozen=True)
class InputSettings(Group):
    odometry_topic: str = setting("", "Odometry topic, or none. Empty: found by type.")
    imu_topic: str = setting("", "IMU topic, or none. Empty: found by type.")
    flow_topic: str = setting("", "Optical flow topic, or none. Empty: found by type and name.")
    height_topic: str = setting(
        "", "Height sensor's topic, or none. Empty: the sensor_msgs/Range that looks down."
    )
    barometer_topic: str = setting("", "Barometer topic, or none. Empty: found by type.")
    uwb_topics: tuple[str, ...] = setting(
        (), "TDOA or range topics. Empty: found by type.", item=str
    )
    log_variables: tuple[str, ...] = setting(
        (),
        "For each of input.uwb_topics that carries Crazyflie log data, its variables in order, "
        'separated by spaces, such as "tdoa2.d7-0 tdoa2.d0-1" or "ranging.distance0". '
        "Further entries are for input.imu_topic (acc.x to gyro.z), input.flow_topic "
        "(motion.deltaX and deltaY), input.height_topic (range.zrange) and "
        "input.barometer_topic (baro.asl). All of these that an entry holds are used.",
        item=str,
    )
    uwb_mappings: tuple[str, ...] = setting(
        (),
        "Further UWB message types, each with its fields in order, such as "
        '"my_msgs/Range: header; uint16 anchor; int32 range_mm".',
        item=str,
    )
    odometry_shift_s: float = setting(
        0.0, "Added to the stamps of odometry from a second file, to put them on the UWB's clock."
    )


@dataclass(frozen=True)
class AnchorSettings(Group):
    file: str = setting("", "Anchor file. Leave it empty to use anchors.ids and anchors.positions.")
    ids: tuple[int, ...] = setting((), "Anchor ids.", item=int)
    positions: tuple[float, ...] = setting((), "x, y, z of each of anchors.ids in turn, in m.")


@dataclass(frozen=True)
class TagSettings(Group):
    ids: tuple[int, ...] = setting(
        (),
        "Ids of the body's tags; other tags are dropped. Empty: one, at lever_arm.",
        0,
        MAX_ANCHOR_ID,
        item=int,
    )
    lever_arms: tuple[float, ...] = setting(
        (), "x, y, z of each of tags.ids in turn, in the body frame, in m.", -10.0, 10.0
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.ids) > MAX_TAGS:
            raise InputError(f"parameter tags.ids has {len(self.ids)} tags; give up to {MAX_TAGS}")
        if twice := [tag for tag in self.ids if self.ids.count(tag) > 1]:
            raise InputError(f"parameter tags.ids has {twice[0]} twice; give each tag once")
        if len(self.lever_arms) != 3 * len(self.ids):
            raise InputError(
                f"parameter tags.lever_arms has {len(self.lever_arms)} values for "
                f"{len(self.ids)} tags; give x, y and z for each of tags.ids"
            )
