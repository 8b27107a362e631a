"""batch_node in another process."""

import numpy as np
from nav_msgs.msg import Path
from ros_helpers import HISTORY
from visualization_msgs.msg import MarkerArray

from ugmm_ros.evaluation import evaluate
from ugmm_ros.msg import NoiseModel
from ugmm_ros.recordings.bags.bag_writer import write_recording
from ugmm_ros.recordings.results.result_files import RESULT_FILES
from ugmm_ros.recordings.text_files.tum import read_tum
from ugmm_ros.report import REPORT_FILE
from ugmm_ros.ros import messages
from ugmm_ros.ros.player_node import room_parameters
from ugmm_ros.simulation.flight import simulate_flight

FLIGHT = simulate_flight(duration_s=20)


def start(ros, bag, out):
    write_recording(bag, FLIGHT.recording)
    files = {"recording.file": str(bag), "output.folder": str(out)}
    return ros.start("batch", room_parameters(FLIGHT) | files)


def test_it_writes_the_results_and_shows_them_to_late_subscribers(ros, tmp_path):
    out = tmp_path / "out"
    node = start(ros, tmp_path / "flight.mcap", out)
    ros.wait(lambda: ros.node.count_publishers("/batch/markers"))
    ros.spin(1.0)
    paths = ros.record(Path, "/batch/path", HISTORY)
    models = ros.record(NoiseModel, "/batch/noise_model", HISTORY)
    markers = ros.record(MarkerArray, "/batch/markers", HISTORY)
    ros.wait(lambda: paths and models and markers)

    assert {file.name for file in out.glob("[!.]*")} == {*RESULT_FILES, REPORT_FILE}
    trajectory = read_tum(out / "trajectory.tum")
    assert evaluate(trajectory, FLIGHT.truth).rmse_m < 0.2
    shown = [messages.pose_values(pose.pose)[:3] for pose in paths[0].poses]
    assert np.allclose(shown, trajectory.position, atol=1e-4)
    assert len(models[0].mixtures) == 8
    assert node.stop() == 0


def test_it_never_writes_over_its_input(ros, tmp_path):
    bag = tmp_path / next(name for name in RESULT_FILES if name.endswith(".mcap"))
    node = start(ros, bag, tmp_path)
    before = bag.read_bytes()
    ros.wait(node.has_ended)
    assert node.process.returncode == 1 and "overwrite" in node.log
    assert bag.read_bytes() == before
