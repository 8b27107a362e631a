"""The batch solver as a node."""

from __future__ import annotations

from pathlib import Path

from nav_msgs.msg import Path as PathMessage

from ugmm_ros.errors import EstimationError
from ugmm_ros.estimation.batch import solve_batch
from ugmm_ros.recordings.results.outputs import Output
from ugmm_ros.recordings.results.result_files import results_output, write_result_files
from ugmm_ros.report import REPORT_FILE, write_report
from ugmm_ros.ros import messages
from ugmm_ros.ros.base_node import LATCHED, BaseNode
from ugmm_ros.ros.room_view import RoomView


class BatchNode(BaseNode):
    """Solves `recording.file`, writes the results to `output.folder`, and stays up to show them.

    Publishes, latched: `~/path`, `~/noise_model`, `~/markers`.
    """

    def __init__(self) -> None:
        super().__init__("batch")
        settings, logger = self.settings, self.get_logger()
        anchors, model = self.read_room()
        recording, source = self.read_recording(), settings.recording.file
        output = self._output()

        logger.info(f"solving {source}")
        try:
            solution = solve_batch(recording, anchors, settings, model)
        except EstimationError as error:
            raise EstimationError(f"{source}: {error}") from error
        with output.writing() as scratch:
            write_result_files(scratch, solution, settings, {"recording": source})
            verdict = write_report(scratch / REPORT_FILE, solution, anchors, None, source, settings)
        for warning in solution.warnings:
            logger.warning(warning)
        for line in (*verdict.lines, f"the results are in {output.folder}"):
            logger.info(line)

        frame, trajectory = settings.output.world_frame, solution.trajectory
        path = self.create_publisher(PathMessage, "~/path", LATCHED)
        path.publish(messages.whole_path(trajectory, frame))
        RoomView(self, frame).show(solution.noise_model, trajectory.t[-1])

    def _output(self) -> Output:
        settings = self.settings
        folder = Path(settings.output.folder).expanduser().absolute()
        inputs = (
            settings.recording.file,
            settings.recording.odometry_file,
            settings.anchors.file,
            settings.noise.model_file,
        )
        output = results_output(folder, with_report=True)
        output.check(Path(file).expanduser() for file in inputs if file)
        return output
