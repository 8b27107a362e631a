"""What the launch files share: their arguments, and how those become nodes."""

from __future__ import annotations

import difflib
import os
import sys
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from ament_index_python.packages import PackageNotFoundError, get_package_share_directory
from launch import Action, LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction, Shutdown
from launch.logging import launch_config
from launch_ros.actions import Node

from ugmm_ros.errors import InputError, UgmmError
from ugmm_ros.ros.launch_arguments import ARGUMENTS, BOOLEANS, LAUNCH_FILES
from ugmm_ros.ros.parameter_files import node_sections
from ugmm_ros.settings import Settings

LAUNCHS_OWN = (
    "launch-prefix",
    "launch-prefix-filter",
    "emulate_tty",
    "sigterm_timeout",
    "sigkill_timeout",
)
# ROS applies a node's sections in the order in which their names first appear, in whichever file.
# This puts /** first, so that it cannot outrank the arguments, which come under the node's name.
WILDCARD_FIRST = ["--param", "use_sim_time:=false"]


class Launch:
    """The values of one launch file's arguments, and the nodes that they set up."""

    def __init__(self, values: Mapping[str, str]) -> None:
        self.values = values

    def is_on(self, switch: str) -> bool:
        return BOOLEANS.get(self.values[switch], True)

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
            ros_arguments=WILDCARD_FIRST,
            parameters=[*self._config_files(name), parameters | dict(fixed)],
            output="screen",
            on_exit=partial(_shut_down, ends_launch),
        )

    def playback(self, fixed: Mapping[str, Any]) -> list[Action]:
        """The player and a localizer on its clock. Without RViz, the end of the one ends both."""
        # The input parameters describe the recording; the player's topics are found by type.
        own = {
            name: [""] if spec.is_list else default
            for name, default, spec in Settings().input.parameters("input.")
        }
        # What a replay learns must not replace what the robot learned.
        own["output.noise_model_file"] = os.path.join(launch_config.log_dir, "noise_model.yaml")
        return [
            self.node("localizer", {"use_sim_time": True, **own, **fixed}),
            self.node("player", fixed, ends_launch=not self.is_on("rviz")),
            *self.rviz(use_sim_time=True),
        ]

    def rviz(self, use_sim_time: bool = False) -> list[Action]:
        if not self.is_on("rviz"):
            return []
        share_folder("rviz2", "rviz")
        viewer = Node(
            package="rviz2",
            executable="rviz2",
            namespace=self.values["namespace"],
            arguments=["--display-config", shipped("ugmm.rviz")],
            parameters=[{"use_sim_time": use_sim_time}],
        )
        return [viewer]

    def _config_files(self, node: str) -> list[str]:
        file = os.path.expanduser(self.values["config"])
        if not file:
            return []
        if not os.path.exists(file) and os.path.exists(shipped(file)):
            file = shipped(file)
        if not os.path.isfile(file):  # launch would only warn, and fly on the defaults
            raise InputError(f"{file}: there is no such parameters file; check config:=")
        namespace, sections = self.values["namespace"].strip("/"), node_sections(file)
        if namespace and node in sections and f"{namespace}/{node}" not in sections:
            raise InputError(
                f"{file}: its section {node} does not apply in the namespace {namespace}; "
                f"name it /{namespace}/{node} or /**"
            )
        return [file]


def describe(name: str, actions: Callable[[Launch], list[Action]]) -> LaunchDescription:
    """The launch file of this name, with the arguments that `LAUNCH_FILES` gives it."""
    defaults = LAUNCH_FILES[name]

    def start(context: LaunchContext) -> list[Action]:
        values = {key: context.launch_configurations[key] for key in defaults}
        if _is_outermost(context):
            _refuse_unknown([pair.partition(":=")[0] for pair in context.argv], values)
        return actions(Launch(values))

    declarations = [
        DeclareLaunchArgument(
            key,
            default_value=default,
            description=ARGUMENTS[key].description,
            choices=list(ARGUMENTS[key].choices) or None,
        )
        for key, default in defaults.items()
    ]
    return LaunchDescription([*declarations, OpaqueFunction(function=start)])


def shipped(name: str) -> str:
    """A file of the package's config/."""
    return os.path.join(get_package_share_directory("ugmm_ros"), "config", name)


def share_folder(package: str, argument: str) -> str:
    """Ask before any node starts: launch would miss the package later, and leave them running."""
    try:
        return str(get_package_share_directory(package))
    except PackageNotFoundError:
        raise InputError(
            f"{argument}:= needs the package {package}; install and source it, or leave that out"
        ) from None


def _is_outermost(context: LaunchContext) -> bool:
    """Whether the command line names this file. If not, its arguments are another file's."""
    path = os.path.realpath(context.locals.current_launch_file_path)
    by_package = "ugmm_ros" in sys.argv and os.path.basename(path) in sys.argv
    return by_package or path in map(os.path.realpath, sys.argv)


def _refuse_unknown(given: list[str], values: Mapping[str, str]) -> None:
    for name in given:
        if name in values or name in LAUNCHS_OWN:
            continue
        if close := difflib.get_close_matches(name.lower(), values, 1, cutoff=0.75):
            raise InputError(f"unknown argument {name}:=; did you mean {close[0]}:=?")
        if not values.get("crazyflies"):  # crazyswarm2's launch file takes its own, such as backend
            raise InputError(f"unknown argument {name}:=; this file takes {', '.join(values)}")


def _shut_down(always: bool, exited: Any, context: LaunchContext) -> Action | None:
    if context.is_shutdown:
        return None
    if exited.returncode:  # only an exception makes `ros2 launch` fail too
        raise UgmmError(f"{exited.process_name} has failed; its message is above")
    return Shutdown(reason=f"{exited.process_name} has ended") if always else None
