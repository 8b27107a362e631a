"""The live loop as a node."""

from __future__ import annotations

import os
import time
from pathlib import Path

from geometry_msgs.msg import PoseWithCovarianceStamped
from rcl_interfaces.msg import SetParametersResult
from std_srvs.srv import Trigger

from ugmm_ros.errors import InputError
from ugmm_ros.live.keeper import Keeper
from ugmm_ros.live.view.background import read_background
from ugmm_ros.live.view.server import View
from ugmm_ros.recordings.checks import lever_arm_warnings
from ugmm_ros.ros.base_node import BaseNode, as_settings
from ugmm_ros.ros.diagnostics import Diagnostics
from ugmm_ros.ros.initial_pose import start_again
from ugmm_ros.ros.pose_output import PoseOutput
from ugmm_ros.ros.room_view import RoomView
from ugmm_ros.ros.sensor import Sensors

DISCOVERY_PERIOD_S = 0.5
REPORT_PERIOD_S = 1.0
ROOM_VIEW_S = 0.003  # that a large site's noise model and markers may take between two poses


class LocalizerNode(BaseNode):
    """Fuses UWB with the other sensors as they arrive. docs/ros.md has its topics and services."""

    changeable = ("anchors.",)

    def __init__(self) -> None:
        super().__init__("localizer")
        settings, output, logger = self.settings, self.settings.output, self.get_logger()
        is_replay = self.get_parameter("use_sim_time").value  # which must leave the robot's alone
        name = (
            self.get_fully_qualified_name().strip("/").replace("/", "_") + "_sim_time" * is_replay
        )
        usual = Path(os.environ.get("ROS_HOME") or "~/.ros", f"{name}_noise_model.yaml")
        resumes = output.resume and not is_replay
        self._keeper = Keeper(Path(output.noise_model_file or usual), settings, resumes, logger)
        self._loop = loop = self._keeper.start(*self.read_room())
        for warning in lever_arm_warnings(settings):
            logger.warning(warning)

        # Odometry that is slower than the output rate does not wait for the timer.
        self._sensors = sensors = Sensors(self, wake=self._step)
        self._output = PoseOutput(self, loop, lambda: sensors.frames)
        self._diagnostics = Diagnostics(self, sensors.by_stream, loop)
        self._room = RoomView(self, output.world_frame)
        self._view: View | None = None
        if output.view_port:
            self._view = View(output.view_host, output.view_port, read_background(output.view_map))
            loop.listeners.append(self._view.add_pose)
            logger.info(f"the view is at {self._view.url}")

        self.create_subscription(PoseWithCovarianceStamped, "initialpose", self._on_initial_pose, 1)
        self.create_service(Trigger, "~/reset", self._on_reset)
        self.create_service(Trigger, "~/save_noise_model", self._on_save)
        self.add_on_set_parameters_callback(self._on_parameters)
        # A timer on the system's clock would stall if that were set back.
        (self.create_timer if is_replay else self.every)(1 / output.rate_hz, self._step)
        self.every(DISCOVERY_PERIOD_S, self._discover)
        self.every(REPORT_PERIOD_S, self._report)

    def destroy_node(self) -> None:
        self._keeper.close()
        super().destroy_node()

    def _step(self) -> None:
        now, started = self.now_s(), time.perf_counter()
        arrived = self._sensors.take(now)
        if self._output.tf and arrived["odometry"]:
            self._output.tf.odom.note(arrived["odometry"])
        if events := self._loop.step(now, arrived):
            self._diagnostics.announce(events, self._loop.estimator.health(now), now)
        if self._view:
            unused, self._diagnostics.notices = self._diagnostics.notices, []
            notices = [*unused, *(event.message for event in events)]
            self._view.follow(self._loop, now, notices, self._diagnostics.problems)
        if time.perf_counter() - started < ROOM_VIEW_S:
            self._room.work(ROOM_VIEW_S)

    def _discover(self) -> None:
        self._sensors.discover()
        if self._output.tf:
            self._output.tf.watch()

    def _report(self) -> None:
        now, estimator = self.now_s(), self._loop.estimator
        self._diagnostics.report(estimator.health(now), now)
        self._room.work(ROOM_VIEW_S)  # a simulated clock may stand still, and `_step` with it
        if self._room.is_due:
            self._room.show(estimator.noise_model, now, ROOM_VIEW_S)
        self._output.publish_path()

    def _on_parameters(self, parameters: list) -> SetParametersResult:
        try:
            if values := as_settings(parameters):
                self.get_logger().info(self._loop.change_anchors(values))
        except InputError as error:
            return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)

    def _on_reset(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        self._loop.estimator.reset()
        self._output.clear_path()
        response.success, response.message = True, "finding the pose again"
        return response

    def _on_initial_pose(self, message: PoseWithCovarianceStamped) -> None:
        world_frame = self.settings.output.world_frame
        try:
            start_again(self._loop.estimator, message, world_frame, self._sensors.odometry.newest)
        except InputError as error:
            self.get_logger().warning(f"initial pose ignored: {error}")
        else:
            self._output.clear_path()

    def _on_save(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        response.success, response.message = self._keeper.save_model()
        return response
