"""The batch solver as a node."""

from __future__ import annotations

from pathlib import Path

from nav_msgs.msg import Path as PathMessage

from ugmm_ros.errors import EstimationError
from ugmm_ros.estimation.batch import solve_batch
from ugmm_ros.recordings.results.outputs import make_folder, protect_inputs
from ugmm_ros.recordings.results.result_files import RESULT_FILES, write_results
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
        folder = self._results_folder()

        logger.info(f"solving {source}")
        try:
            solution = solve_batch(recording, anchors, settings, model)
        except EstimationError as error:
            raise EstimationError(f"{source}: {error}") from error
        write_results(folder, solution, settings, {"recording": source})
        verdict = write_report(folder / REPORT_FILE, solution, anchors, name=source)
        for warning in solution.warnings:
            logger.warning(warning)
        for line in (*verdict.lines, f"the results are in {folder}"):
            logger.info(line)

        frame, trajectory = settings.output.world_frame, solution.trajectory
        path = self.create_publisher(PathMessage, "~/path", LATCHED)
        path.publish(messages.whole_path(trajectory, frame))
        RoomView(self, frame).show(solution.noise_model, trajectory.t[-1])

    def _results_folder(self) -> Path:
        settings = self.settings
        folder = Path(settings.output.folder).expanduser().absolute()
        inputs = (
            settings.recording.file,
            settings.recording.odometry_file,
            settings.anchors.file,
            settings.noise.model_file,
        )
        protect_inputs(
            [folder / name for name in (*RESULT_FILES, REPORT_FILE)],
            [Path(file).expanduser() for file in inputs if file],
        )
        make_folder(folder)
        return folder
