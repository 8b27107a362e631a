"""Where the measurements and the anchors come from."""

from dataclasses import dataclass

from ugmm_ros.settings.schema import Group, setting


@dataclass(frozen=True)
class InputSettings(Group):
    odometry_topic: str = setting("", "Odometry topic. Empty: found by type.")
    imu_topic: str = setting("", "IMU topic. Empty: found by type, where there is no odometry.")
    uwb_topics: tuple[str, ...] = setting(
        (), "TDOA or range topics. Empty: found by type.", item=str
    )
    log_variables: tuple[str, ...] = setting(
        (),
        "For each of input.uwb_topics that carries Crazyflie log data, its variables in order, "
        'separated by spaces, such as "tdoa2.d7-0 tdoa2.d0-1" or "ranging.distance0".',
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
        (), "Ids of the body's tags; other tags are dropped. Empty: one, at lever_arm.", item=int
    )
    lever_arms: tuple[float, ...] = setting(
        (), "x, y, z of each of tags.ids in turn, in the body frame, in m."
    )
