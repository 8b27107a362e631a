"""The online estimator as a node."""

from __future__ import annotations

import os
import time
from pathlib import Path

from geometry_msgs.msg import PoseWithCovarianceStamped
from std_srvs.srv import Trigger

from ugmm_ros.errors import InputError, UgmmError
from ugmm_ros.estimation.online import OnlineEstimator
from ugmm_ros.recordings.checks import lever_arm_warnings
from ugmm_ros.recordings.results.noise_file import write_noise_model
from ugmm_ros.recordings.results.outputs import protect_inputs
from ugmm_ros.results import Estimate
from ugmm_ros.ros.base_node import BaseNode
from ugmm_ros.ros.diagnostics import Diagnostics
from ugmm_ros.ros.initial_pose import start_again
from ugmm_ros.ros.pose_output import PoseOutput
from ugmm_ros.ros.room_view import RoomView
from ugmm_ros.ros.sensor import Sensors

DISCOVERY_PERIOD_S = 0.5
REPORT_PERIOD_S = 1.0
ROOM_VIEW_S = 0.003  # that a large site's noise model and markers may take between two poses


class LocalizerNode(BaseNode):
    """Fuses UWB with odometry or an IMU as they arrive. docs/ros.md has the details.

    Subscribes: `input.odometry_topic`, `input.imu_topic`, `input.uwb_topics`, `initialpose`.
    Publishes: `~/odometry`, `~/pose`, `~/path`, `~/status`, `~/noise_model`, `~/markers`, `/tf`,
    `/diagnostics`, `output.mavros_topic`, `output.px4_topic`.
    Services: `~/reset`, `~/save_noise_model`.
    """

    def __init__(self) -> None:
        super().__init__("localizer")
        settings = self.settings
        anchors, model = self.read_room()
        self._estimator = OnlineEstimator(anchors, settings, model)
        for warning in lever_arm_warnings(settings):
            self.get_logger().warning(warning)
        if settings.anchors.file:
            protect_inputs([self._noise_model_path()], [Path(settings.anchors.file).expanduser()])

        self._output = PoseOutput(self)
        # Odometry that is slower than the output rate does not wait for the timer.
        self._sensors = sensors = Sensors(self, wake=self._step)
        self._diagnostics = Diagnostics(
            self, {"odometry": sensors.odometry, "imu": sensors.imu, "uwb": sensors.uwb}
        )
        self._room = RoomView(self, settings.output.world_frame)

        self.create_subscription(PoseWithCovarianceStamped, "initialpose", self._on_initial_pose, 1)
        self.create_service(Trigger, "~/reset", self._on_reset)
        self.create_service(Trigger, "~/save_noise_model", self._on_save)
        # A timer on the system's clock would stall if that were set back.
        start_timer = self.create_timer if self.get_parameter("use_sim_time").value else self.every
        start_timer(1 / settings.output.rate_hz, self._step)
        self.every(DISCOVERY_PERIOD_S, self._discover)
        self.every(REPORT_PERIOD_S, self._report)

    def destroy_node(self) -> None:
        self._save_noise_model()
        super().destroy_node()

    def _step(self) -> None:
        now = self.now_s()
        if odometry := self._sensors.odometry.take(now):
            self._estimator.add_odometry(odometry)
            if self._output.tf:
                self._output.tf.note_odometry(odometry)
        if imu := self._sensors.imu.take(now):
            self._estimator.add_imu(imu)
        if uwb := self._sensors.uwb.take(now):
            self._estimator.add_uwb(uwb)
        self._publish(self._estimator.quick_pose(now))
        started = time.perf_counter()
        estimate = self._estimator.update(now)
        self._diagnostics.solve_times_s.append(time.perf_counter() - started)
        self._publish(estimate)
        if events := self._estimator.take_events():
            self._diagnostics.announce(events, self._estimator.health(now), now)
        if time.perf_counter() - started < ROOM_VIEW_S:
            self._room.work(ROOM_VIEW_S)

    def _publish(self, estimate: Estimate | None) -> None:
        if estimate is not None:
            self._output.publish(estimate, *self._sensors.frames)

    def _discover(self) -> None:
        self._sensors.discover()
        if self._output.tf:
            self._output.tf.watch()

    def _report(self) -> None:
        now = self.now_s()
        self._diagnostics.report(self._estimator.health(now), now)
        self._room.work(ROOM_VIEW_S)  # a simulated clock may stand still, and `_step` with it
        if self._room.is_due:
            self._room.show(self._estimator.noise_model, now, ROOM_VIEW_S)
        self._output.publish_path()

    def _on_reset(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        self._estimator.reset()
        self._output.clear_path()
        response.success, response.message = True, "finding the pose again"
        return response

    def _on_initial_pose(self, message: PoseWithCovarianceStamped) -> None:
        world_frame = self.settings.output.world_frame
        try:
            start_again(self._estimator, message, world_frame, self._sensors.odometry.newest)
        except InputError as error:
            self.get_logger().warning(f"initial pose ignored: {error}")
        else:
            self._output.clear_path()

    def _on_save(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        response.success, response.message = self._save_noise_model()
        return response

    def _save_noise_model(self) -> tuple[bool, str]:
        """Whether it was saved, and where or why not."""
        model, path = self._estimator.noise_model, self._noise_model_path()
        if not any(model.samples.values()):  # do not replace a model from an earlier flight
            return False, "no noise has been learned yet"
        try:
            write_noise_model(path, model)
        except UgmmError as error:
            self.get_logger().error(f"the noise model was not saved: {error}")
            return False, str(error)
        self.get_logger().info(f"saved the noise model to {path}")
        return True, str(path)

    def _noise_model_path(self) -> Path:
        name = self.get_fully_qualified_name().strip("/").replace("/", "_")
        if self.get_parameter("use_sim_time").value:  # a replay's must not replace the robot's
            name += "_sim_time"
        default = Path(os.environ.get("ROS_HOME") or "~/.ros", f"{name}_noise_model.yaml")
        return Path(self.settings.output.noise_model_file or default).expanduser().absolute()
