"""What only the ROS nodes and `ugmm live` use."""

from dataclasses import dataclass

from ugmm_ros.limits import MAX_DURATION_S
from ugmm_ros.settings.schema import Group, setting


@dataclass(frozen=True)
class OutputSettings(Group):
    rate_hz: float = setting(50.0, "How often the pose is published.", 1.0, 400.0)
    alert_limit: tuple[float, ...] = setting(
        (),
        "The gate closes when the horizontal or the vertical bound exceeds these, in m. "
        "Empty: 1 and 1.5, or with motion.planar 3 and 3.",
        0.01,
        1e5,
        lengths=(0, 2),
    )
    world_frame: str = setting("map", "The name of the anchors' frame.")
    odom_frame: str = setting("", "The name of the odometry's frame. Empty: as in its messages.")
    body_frame: str = setting(
        "", "The name of the body frame. Empty: the odometry's child frame, or the IMU's frame."
    )
    publish_tf: bool = setting(
        True,
        "Broadcast the odometry's frame, or with an IMU the body, in the anchors' frame on /tf.",
    )
    transform_tolerance_s: float = setting(
        0.3, "How far ahead of its pose the odometry's frame is stamped on /tf.", 0.0, 10.0
    )
    path_poses: int = setting(500, "The most poses in the live path, 5 cm apart.", 1, 10_000)
    mavros_topic: str = setting(
        "",
        "Also send the poses that pass the gate here. "
        "A name that ends in odometry/out gets nav_msgs/Odometry. Empty: off.",
    )
    px4_topic: str = setting("", "Also send px4_msgs/VehicleOdometry here. Empty: off.")
    px4_frame: str = setting(
        "frd",
        "For PX4 and MAVLink: the anchors' frame has any heading, or its y axis points north.",
        choices=("frd", "ned"),
    )
    crazyflie: str = setting("", "Also send positions to this robot of crazyswarm2. Empty: off.")
    view_port: int = setting(0, "Serve the live view on this port. 0: off.", 0, 65535)
    view_host: str = setting("127.0.0.1", "The address of the live view; 0.0.0.0 is every one.")
    view_map: str = setting("", "A Nav2 map's YAML file, to draw under the live view's track.")
    resume: bool = setting(
        True, "Start from the last run's noise model and pose, except with use_sim_time."
    )
    noise_model_file: str = setting(
        "",
        "Where localizer_node keeps the noise model, and beside it the pose. "
        "Empty: NODE_noise_model.yaml in ROS_HOME, or else in ~/.ros; "
        "with use_sim_time, NODE_sim_time_noise_model.yaml.",
    )
    folder: str = setting("ugmm_results", "Where batch_node writes the result files.")


@dataclass(frozen=True)
class RecordingSettings(Group):
    file: str = setting(
        "", "The bag or log for batch_node and player_node. Empty: player_node simulates a flight."
    )
    odometry_file: str = setting("", "A second recording, or a TUM file, that holds the odometry.")


@dataclass(frozen=True)
class PlayerSettings(Group):
    speed: float = setting(1.0, "Playback speed, as a multiple of real time.", 0.01, 20.0)
    loop: bool = setting(False, "Start again at the end.")
    publish_clock: bool = setting(True, "Publish the recording's time on /clock.")
    subscribers: int = setting(
        1, "Wait up to 10 s for this many subscribers to each sensor topic.", 0, 100
    )
    duration_s: float = setting(60.0, "The length of the simulated flight.", 2.0, MAX_DURATION_S)
    closed_loop: bool = setting(False, "Steer the simulated flight by localizer/gated_odometry.")
    seed: int = setting(0, "The random seed of the simulated flight.", 0, 2**32 - 1)
