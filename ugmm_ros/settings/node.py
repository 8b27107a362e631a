"""What only the ROS nodes use."""

from dataclasses import dataclass

from ugmm_ros.settings.schema import Group, setting


@dataclass(frozen=True)
class OutputSettings(Group):
    rate_hz: float = setting(50.0, "How often the pose is published.", 1.0, 400.0)
