"""What the estimator can be told."""

from dataclasses import dataclass

from ugmm_ros.settings.schema import Group, setting

METHODS = ("ugmm", "cgmm", "gauss")


@dataclass(frozen=True)
class NoiseSettings(Group):
    method: str = setting(
        "ugmm", "How the noise is learned: U-GMM, or the paper's baselines.", choices=METHODS
    )
    model_file: str = setting("", "A saved noise model to start from.")
    sigma: float = setting(
        0.1, "First guess at the noise of a good measurement, in m.", 0.005, 10.0
    )
    learn_level: bool = setting(True, "Scale the mixtures' priors to the noise that is met.")
    outlier_share: float = setting(
        0.005, "Weight of a fixed, very wide component beside the learned ones.", 0.0, 0.2
    )
    anchor_delays: bool = setting(
        True, "Give each anchor a delay at each keyframe, shared by all of its pairs."
    )
    correlation_length: float = setting(
        0.5, "Distance over which errors stay alike, in m. 0: all are independent.", 0.0, 100.0
    )
    learn_correlation: bool = setting(
        True, "Batch: take the errors as independent where the residuals show that they are."
    )
    leave_one_out: bool = setting(
        True, "Take a measurement's own pull out of its residual before learning from it."
    )
    blur: float = setting(
        2.0, "Batch: widen the mixtures by this many times the track's own variance.", 0.0, 100.0
    )
    refit_period_s: float = setting(5.0, "Online: time between refits.", 0.1, 3600.0)
    history: int = setting(5000, "Online: most residuals that a refit uses.", 100, 100_000)


@dataclass(frozen=True)
class BiasSettings(Group):
    offset_sigma: float = setting(
        0.08, "Spread of each anchor's constant bias, in m. 0: none is learned.", 0.0, 10.0
    )
    map_sigma: float = setting(
        0.1, "Spread of each anchor's bias over the room, in m. 0: none is learned.", 0.0, 10.0
    )
    tag_sigma: float = setting(
        0.025,
        "How far the tag's antenna may seem to be from the lever arm, in m. 0: not learned.",
        0.0,
        10.0,
    )
    map_terms: int = setting(
        72, "Terms of the bias map, shared among the anchors. More cost CPU.", 0, 512
    )
    memory: float = setting(
        150.0,
        "Most travel in a room that counts as evidence on biases, in correlation lengths. 0: all.",
        0.0,
        1e9,
    )


@dataclass(frozen=True)
class OdometrySettings(Group):
    noise_from: str = setting(
        "distance",
        "Whether the noise grows with distance, or is given by the twist covariance.",
        choices=("distance", "twist"),
    )
    walk: float = setting(0.035, "Position noise after 1 m of travel, in m.", 1e-4, 10.0)
    yaw_walk: float = setting(0.004, "Yaw noise after 1 m of travel, in rad.", 1e-5, 1.0)
    learn_noise: bool = setting(True, "Fit a factor on the odometry's noise; batch, an IMU's too.")
    scale_sigma: float = setting(0.03, "Spread of the scale error. 0: not learned.", 0.0, 0.5)
    yaw_drift_sigma: float = setting(
        0.002, "Spread of the yaw drift, in rad/s. 0: not learned.", 0.0, 0.5
    )
    time_offset_sigma_s: float = setting(
        0.03, "Spread of the offset between UWB and odometry stamps. 0: not learned.", 0.0, 0.5
    )


@dataclass(frozen=True)
class AidSettings(Group):
    flow: bool = setting(True, "Use optical flow.")
    height: bool = setting(True, "Use a sensor of the height above the ground.")
    barometer: bool = setting(True, "Use a barometer.")
    imu: bool = setting(True, "Use an IMU beside odometry.")


@dataclass(frozen=True)
class MotionSettings(Group):
    planar: bool = setting(False, "The body stays at one height.")
    height: float = setting(
        0.0, "That height in the anchor frame, in m; initial_pose overrides it.", -1e5, 1e5
    )
    max_speed: float = setting(
        12.0, "Odometry that moves faster than this is at fault, in m/s.", 0.1, 1000.0
    )
    acceleration: float = setting(
        1.0, "Without odometry: how much the velocity changes in 1 s, in m/s.", 0.01, 100.0
    )


@dataclass(frozen=True)
class StartSettings(Group):
    position_sigma: float = setting(0.02, "How well initial_pose is known, in m.", 1e-3, 100.0)
    yaw_sigma: float = setting(0.02, "How well its yaw is known, in rad.", 1e-3, 1.0)
    on_floor: bool = setting(
        True,
        "With no initial_pose: a robot that starts at rest and then climbs is taken to have "
        "stood at start.rest_height, if UWB agrees.",
    )
    rest_height: float = setting(
        0.05,
        "z of the resting body, in m: above the floor if heights is given, else above z = 0.",
        -1e5,
        1e5,
    )


@dataclass(frozen=True)
class SolverSettings(Group):
    keyframe_period_s: float = setting(0.4, "Time between keyframes.", 0.02, 2.0)
    window_s: float = setting(1.0, "Online: length of the sliding window.", 0.1, 30.0)
    watchdog: bool = setting(True, "Let other poses and faults compete with the estimate.")
    max_rounds: int = setting(4, "Batch: most rounds of the bi-level loop.", 1, 1000)
    start_from: str = setting(
        "online",
        "Batch: the first trajectory is the online estimator's, or dead reckoning.",
        choices=("online", "odometry"),
    )
