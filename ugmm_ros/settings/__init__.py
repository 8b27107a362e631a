"""The one settings tree behind the ROS parameters, `--config` and the parameter reference."""

from dataclasses import dataclass

from ugmm_ros.errors import InputError
from ugmm_ros.settings.estimator import (
    AidSettings,
    BiasSettings,
    MotionSettings,
    NoiseSettings,
    OdometrySettings,
    SolverSettings,
    StartSettings,
)
from ugmm_ros.settings.inputs import AnchorSettings, InputSettings, TagSettings
from ugmm_ros.settings.node import OutputSettings, PlayerSettings, RecordingSettings
from ugmm_ros.settings.schema import Group, setting


@dataclass(frozen=True)
class Settings(Group):
    """All settings. Change them by dotted name: `Settings().updated({"noise.method": "cgmm"})`."""

    lever_arm: tuple[float, ...] = setting(
        (0.0, 0.0, 0.0), "The UWB tag in the body frame, in m.", -10.0, 10.0, lengths=(3,)
    )
    initial_pose: tuple[float, ...] = setting(
        (),
        "x, y, z, qx, qy, qz, qw of the body in the anchor frame at the first odometry or IMU "
        "message. Empty: the estimator finds it.",
        lengths=(0, 7),
    )
    heights: tuple[float, ...] = setting(
        (),
        "z of the floor and of the ceiling in the anchor frame, in m. The body keeps between them. "
        "Empty: neither is known.",
        -1e5,
        1e5,
        lengths=(0, 2),
    )
    tags: TagSettings = TagSettings()
    anchors: AnchorSettings = AnchorSettings()
    input: InputSettings = InputSettings()
    noise: NoiseSettings = NoiseSettings()
    bias: BiasSettings = BiasSettings()
    odometry: OdometrySettings = OdometrySettings()
    aids: AidSettings = AidSettings()
    motion: MotionSettings = MotionSettings()
    start: StartSettings = StartSettings()
    solver: SolverSettings = SolverSettings()
    output: OutputSettings = OutputSettings()
    recording: RecordingSettings = RecordingSettings()
    player: PlayerSettings = PlayerSettings()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.heights and self.heights[0] >= self.heights[1]:
            raise InputError(
                f"parameter heights is {list(self.heights)}; give the floor, then a higher ceiling"
            )

    def lever_arms(self) -> list[tuple[float, ...]]:
        """Of each tag in `tags.ids`, or else of the one tag."""
        arms = self.tags.lever_arms
        return [arms[i : i + 3] for i in range(0, 3 * len(self.tags.ids), 3)] or [self.lever_arm]
