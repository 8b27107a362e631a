"""Our nodes as child processes on a private ROS network, for the demo, tests and benchmarks."""

from __future__ import annotations

import os
import secrets
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rclpy
import yaml
from nav_msgs.msg import Odometry
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import QoSProfile
from rclpy.signals import SignalHandlerOptions

from ugmm_ros.results import Status, Trajectory
from ugmm_ros.ros import messages

STOP_S = 20.0
DEEP_QUEUE = QoSProfile(depth=10_000)


class Child:
    """A process whose output goes to a file."""

    def __init__(self, command: Sequence[str], log_file: Path) -> None:
        self._log_file = log_file
        with log_file.open("w") as log:
            self.process = subprocess.Popen(command, stdout=log, stderr=subprocess.STDOUT)

    @property
    def log(self) -> str:
        return self._log_file.read_text()

    def has_ended(self) -> bool:
        return self.process.poll() is not None

    def stop(self, stop_signal: int = signal.SIGINT) -> int:
        """Press Ctrl-C, kill the process if that is not enough, and return its exit status."""
        self.process.send_signal(stop_signal)
        try:
            return self.process.wait(STOP_S)
        except subprocess.TimeoutExpired:
            self.process.kill()
            return self.process.wait()


class Sandbox:
    """Starts nodes, and talks to them through `node`. `folder` is their ROS_HOME."""

    def __init__(self, folder: Path, context: rclpy.Context) -> None:
        self.folder = folder
        self.node = rclpy.create_node("sandbox", context=context, start_parameter_services=False)
        self.children: list[Child] = []
        self._executor = SingleThreadedExecutor(context=context)
        self._executor.add_node(self.node)

    def run(self, command: Sequence[str]) -> Child:
        self.children.append(Child(command, self.folder / f"{len(self.children)}.log"))
        return self.children[-1]

    def start(self, name: str, parameters: Mapping[str, Any], *remaps: str) -> Child:
        """Start `localizer`, `batch` or `player`. A remap is such as `__ns:=/robot`."""
        file = self.folder / f"{len(self.children)}.yaml"
        file.write_text(yaml.safe_dump({"/**": {"ros__parameters": dict(parameters)}}))
        options = ["--params-file", str(file), *[part for rule in remaps for part in ("-r", rule)]]
        return self.run(
            [sys.executable, "-m", "ugmm_ros.ros", f"{name}_node", "--ros-args", *options]
        )

    def record(self, kind: type, topic: str, qos: QoSProfile = DEEP_QUEUE) -> list[Any]:
        """A list that gains the topic's messages during `wait`."""
        heard: list[Any] = []
        self.node.create_subscription(kind, topic, heard.append, qos)
        return heard

    def call(self, kind: Any, service: str, **fields: Any) -> Any:
        client = self.node.create_client(kind, service)
        self.wait(client.service_is_ready)
        future = client.call_async(kind.Request(**fields))
        self.wait(future.done)
        return future.result()

    def spin(self, duration_s: float) -> None:
        end = time.monotonic() + duration_s
        while (left := end - time.monotonic()) > 0:
            self._executor.spin_once(left)

    def wait(self, condition: Callable[[], object], timeout_s: float = 90.0) -> None:
        """Listen until the condition holds. Raises, with the logs, if a child fails first."""
        deadline = time.monotonic() + timeout_s
        while True:
            failed = any(child.process.poll() for child in self.children)
            if condition():
                return
            if failed or time.monotonic() > deadline:
                logs = "".join(child.log for child in self.children)
                raise RuntimeError(f"{'a node failed' if failed else 'timed out'}:\n{logs}")
            self.spin(0.05)

    def close(self) -> None:
        for child in self.children:
            child.stop()
        self._executor.shutdown()
        self.node.destroy_node()


@contextmanager
def sandbox() -> Iterator[Sandbox]:
    """Keeps to this computer, on a domain picked at random, so that no robot hears it."""
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        stack.callback(_set_environment, dict(os.environ))
        os.environ.update(ROS_HOME=folder, ROS_DOMAIN_ID=str(20 + secrets.randbelow(80)))
        for name in ("ROS_DISCOVERY_SERVER", "ROS_STATIC_PEERS"):
            os.environ.pop(name, None)
        if os.environ.get("ROS_DISTRO") == "humble":
            os.environ["ROS_LOCALHOST_ONLY"] = "1"
        else:
            os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
        context = rclpy.Context()
        rclpy.init(args=[], context=context, signal_handler_options=SignalHandlerOptions.NO)
        stack.callback(context.try_shutdown)
        box = Sandbox(Path(folder), context)
        stack.callback(box.close)
        yield box


def trajectory_of(heard: Sequence[Odometry]) -> Trajectory:
    """What a localizer published. These messages carry no status."""
    poses = np.array([messages.pose_values(message.pose.pose) for message in heard])
    return Trajectory(
        np.array([messages.seconds(message.header.stamp) for message in heard]),
        poses[:, :3],
        poses[:, 3:],
        np.array([message.pose.covariance for message in heard]).reshape(-1, 6, 6),
        np.full(len(heard), Status.TRACKING),
    )


def _set_environment(variables: Mapping[str, str]) -> None:
    os.environ.clear()
    os.environ.update(variables)
