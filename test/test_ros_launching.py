"""The launch files, under the real `ros2 launch`. The ROS wheels do not have it."""

import shutil

import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry, Path
from ros_helpers import HISTORY

from scripts.sandbox import trajectory_of
from ugmm_ros.cli import main
from ugmm_ros.evaluation import evaluate
from ugmm_ros.simulation.flight import simulate_flight

pytestmark = pytest.mark.skipif(not shutil.which("ros2"), reason="there is no `ros2 launch`")


def launch(ros, name, **arguments):
    pairs = [f"{key}:={value}" for key, value in arguments.items()]
    return ros.run(["ros2", "launch", "--noninteractive", "ugmm_ros", f"{name}.launch.py", *pairs])


@pytest.fixture
def files(tmp_path):
    main(["simulate", "--out", str(tmp_path), "--duration", "16"])
    return {"recording": tmp_path / "flight.mcap", "anchors": tmp_path / "anchors.yaml"}


def assert_tracks_to_the_end(ros, launched, topic):
    heard = ros.record(Odometry, topic)
    ros.wait(launched.has_ended)
    assert "[ERROR]" not in launched.log
    truth = simulate_flight(duration_s=16).truth
    assert evaluate(trajectory_of(heard), truth, start_s=10).rmse_m < 0.3


def test_demo(ros):
    assert_tracks_to_the_end(ros, launch(ros, "demo", duration=16, speed=2), "/localizer/odometry")


def test_replay_in_a_namespace(ros, files):
    launched = launch(ros, "replay", **files, lever_arm="0 0 0.09", speed=2, namespace="red")
    assert_tracks_to_the_end(ros, launched, "/red/localizer/odometry")


def test_batch(ros, files, tmp_path):
    paths = ros.record(Path, "/batch/path", HISTORY)
    launched = launch(ros, "batch", **files, out=tmp_path / "out", method="cgmm")
    ros.wait(lambda: paths)
    assert (tmp_path / "out" / "trajectory.tum").exists()
    assert launched.stop() == 0 and "[ERROR]" not in launched.log


def test_onboard_listens_to_the_camera_and_feeds_mavros(ros, files):
    camera = ros.node.create_publisher(Odometry, "/camera/pose/sample", 1)
    mavros = ros.node.create_subscription(
        PoseWithCovarianceStamped, "/mavros/vision_pose/pose_cov", print, 10
    )
    launched = launch(ros, "onboard", anchors=files["anchors"], mavros="true")
    ros.wait(
        lambda: camera.get_subscription_count() and ros.node.count_publishers(mavros.topic_name)
    )
    assert launched.stop() == 0 and "[ERROR]" not in launched.log


def test_a_missing_parameters_file_is_an_error(ros):
    launched = launch(ros, "onboard", config="absent.yaml")
    ros.wait(launched.has_ended)
    assert launched.process.returncode != 0 and "absent.yaml" in launched.log
