"""What the launch files share: their arguments, and how those become nodes."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from ament_index_python.packages import get_package_share_directory
from launch import Action, LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction, Shutdown
from launch_ros.actions import Node

from ugmm_ros.errors import InputError
from ugmm_ros.ros.launch_arguments import ARGUMENTS, BOOLEANS, LAUNCH_FILES


class Launch:
    """The values of one launch file's arguments, and the nodes that they set up."""

    def __init__(self, values: Mapping[str, str]) -> None:
        self.values = values

    def is_on(self, switch: str) -> bool:
        return BOOLEANS[self.values[switch]]

    def node(self, name: str, fixed: Mapping[str, Any], ends_launch: bool = True) -> Node:
        """One of ours, with `config`, overridden by the other arguments, overridden by `fixed`."""
        parameters = {
            ARGUMENTS[argument].parameter: ARGUMENTS[argument].parse(text)
            for argument, text in self.values.items()
            if text and ARGUMENTS[argument].parameter
        }
        return Node(
            package="ugmm_ros",
            executable=f"{name}_node",
            name=name,
            namespace=self.values["namespace"],
            parameters=[*self._config_files(), parameters | dict(fixed)],
            output="screen",
            on_exit=partial(_shut_down, ends_launch),
        )

    def playback(self, fixed: Mapping[str, Any]) -> list[Action]:
        """The player and a localizer on its clock. Without RViz, the end of the one ends both."""
        # The input parameters describe the recording; the player's topics are found by type.
        inputs = {"input.odometry_topic": "", "input.uwb_topics": [""], "input.log_variables": [""]}
        return [
            self.node("localizer", {"use_sim_time": True, **inputs, **fixed}),
            self.node("player", fixed, ends_launch=not self.is_on("rviz")),
            *self.rviz(use_sim_time=True),
        ]

    def rviz(self, use_sim_time: bool = False) -> list[Action]:
        if not self.is_on("rviz"):
            return []
        viewer = Node(
            package="rviz2",
            executable="rviz2",
            namespace=self.values["namespace"],
            arguments=["--display-config", shipped("ugmm.rviz")],
            parameters=[{"use_sim_time": use_sim_time}],
        )
        return [viewer]

    def _config_files(self) -> list[str]:
        file = os.path.expanduser(self.values["config"])
        if not file:
            return []
        if not os.path.exists(file) and os.path.exists(shipped(file)):
            file = shipped(file)
        if not os.path.isfile(file):  # launch would only warn, and fly on the defaults
            raise InputError(f"{file}: there is no such parameters file; check config:=")
        return [file]


def describe(name: str, actions: Callable[[Launch], list[Action]]) -> LaunchDescription:
    """The launch file of this name, with the arguments that `LAUNCH_FILES` gives it."""
    defaults = LAUNCH_FILES[name]

    def start(context: LaunchContext) -> list[Action]:
        return actions(Launch({key: context.launch_configurations[key] for key in defaults}))

    declarations = [
        DeclareLaunchArgument(
            key,
            default_value=default,
            description=ARGUMENTS[key].description,
            choices=list(BOOLEANS) if default in BOOLEANS else None,
        )
        for key, default in defaults.items()
    ]
    return LaunchDescription([*declarations, OpaqueFunction(function=start)])


def shipped(name: str) -> str:
    """A file of the package's config/."""
    return os.path.join(get_package_share_directory("ugmm_ros"), "config", name)


def _shut_down(always: bool, exited: Any, context: LaunchContext) -> Action | None:
    if (always or exited.returncode) and not context.is_shutdown:
        return Shutdown(reason=f"{exited.process_name} has ended")
    return None
