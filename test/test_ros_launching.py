"""The launch files, under the real `ros2 launch`. The ROS wheels do not have it."""

import shutil

import pytest
import yaml
from ament_index_python.packages import get_packages_with_prefixes
from crazyflie_interfaces.msg import LogDataGeneric
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry, Path
from rcl_interfaces.srv import GetParameters
from ros_helpers import HISTORY

from benchmarks.live import free_port
from scripts.sandbox import trajectory_of
from ugmm_ros.cli import main
from ugmm_ros.evaluation import evaluate
from ugmm_ros.simulation.flight import simulate_flight

pytestmark = pytest.mark.skipif(not shutil.which("ros2"), reason="there is no `ros2 launch`")


def launch(ros, name, **arguments):
    pairs = [f"{key}:={value}" for key, value in arguments.items()]
    return ros.run(["ros2", "launch", "--noninteractive", "ugmm_ros", f"{name}.launch.py", *pairs])


def config_file(ros, sections):
    file = ros.folder / "config.yaml"
    document = {node: {"ros__parameters": values} for node, values in sections.items()}
    file.write_text(yaml.safe_dump(document, sort_keys=False))
    return file


def assert_refused(ros, launched, cause):
    ros.wait(launched.has_ended)
    assert launched.process.returncode != 0 and cause in launched.log
    assert launched.log.count("process started") == launched.log.count("]: process has ")


@pytest.fixture
def files(tmp_path):
    main(["simulate", "--out", str(tmp_path), "--duration", "16"])
    return {"recording": tmp_path / "flight.mcap", "anchors": tmp_path / "anchors.yaml"}


def assert_tracks_to_the_end(ros, launched, topic):
    heard = ros.record(Odometry, topic)
    ros.wait(launched.has_ended)
    assert launched.process.returncode == 0
    assert "[ERROR]" not in launched.log and "/clock" not in launched.log
    assert not list(ros.folder.glob("*noise_model*"))  # the robot's own lies there
    truth = simulate_flight(duration_s=16).truth
    assert evaluate(trajectory_of(heard), truth, start_s=10).rmse_m < 0.3


def test_demo(ros):
    assert_tracks_to_the_end(ros, launch(ros, "demo", duration=16, speed=2), "/localizer/odometry")


def test_demo_in_closed_loop_with_the_view(ros):
    truth, port = ros.record(Path, "/player/truth", HISTORY), free_port()
    launched = launch(ros, "demo", closed_loop="true", speed=4, view=port)
    ros.wait(launched.has_ended)
    assert launched.process.returncode == 0 and f"127.0.0.1:{port}" in launched.log
    assert max(each.pose.position.x for each in truth[-1].poses) > 1


def test_replay_in_a_namespace(ros, files):
    launched = launch(ros, "replay", **files, lever_arm="0 0 0.09", speed=2, namespace="red")
    assert_tracks_to_the_end(ros, launched, "/red/localizer/odometry")


def test_a_replay_does_not_save_where_the_robots_parameters_say(ros, files, tmp_path):
    robots_model = tmp_path / "learned.yaml"
    robots_model.write_text("learned in flight")
    config = config_file(ros, {"/**": {"output.noise_model_file": str(robots_model)}})
    launched = launch(ros, "replay", **files, config=config, speed=4)
    ros.wait(launched.has_ended)
    assert "saved the noise model" in launched.log
    assert robots_model.read_text() == "learned in flight"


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


def test_onboard_listens_to_a_stock_crazyflie(ros, files):
    blocks = [
        ros.node.create_publisher(LogDataGeneric, f"/cf231/{name}", 1)
        for name in ("imu", "tdoa_a", "tdoa_b")
    ]
    launched = launch(ros, "onboard", anchors=files["anchors"], config="stock_crazyflie.yaml")
    ros.wait(lambda: all(block.get_subscription_count() for block in blocks))
    assert launched.stop() == 0 and "[ERROR]" not in launched.log


@pytest.mark.parametrize(
    ("argument", "topic", "kind"),
    [
        ({"mavros": "odometry"}, "/mavros/odometry/out", "nav_msgs/msg/Odometry"),
        ({"crazyflie": "cf231"}, "/poses", "motion_capture_tracking_interfaces/msg/NamedPoseArray"),
        ({"px4": "true"}, "/fmu/in/vehicle_visual_odometry", "px4_msgs/msg/VehicleOdometry"),
    ],
)
def test_onboard_feeds_an_autopilot(ros, files, argument, topic, kind):
    launch(ros, "onboard", anchors=files["anchors"], **argument)
    ros.wait(lambda: ros.node.count_publishers(topic))
    assert ros.node.get_publishers_info_by_topic(topic)[0].topic_type == kind


@pytest.mark.parametrize("order", [1, -1])
def test_an_argument_outranks_the_nodes_section_which_outranks_the_wildcard(ros, files, order):
    sections = [
        ("/localizer", {"noise.method": "gauss", "output.world_frame": "own"}),
        ("/**", {"noise.method": "gauss", "output.world_frame": "all", "use_sim_time": True}),
    ]
    config = config_file(ros, dict(sections[::order]))
    launch(ros, "onboard", anchors=files["anchors"], config=config, method="cgmm")
    names = ["noise.method", "output.world_frame", "use_sim_time"]
    method, frame, sim = ros.call(GetParameters, "/localizer/get_parameters", names=names).values
    assert (method.string_value, frame.string_value, sim.bool_value) == ("cgmm", "own", True)


def test_a_section_that_the_namespace_would_hide_is_an_error(ros):
    config = config_file(ros, {"localizer": {"lever_arm": [0.0, 0.0, 0.1]}})
    assert_refused(ros, launch(ros, "onboard", config=config, namespace="red"), "/red/localizer")


@pytest.mark.parametrize(
    ("name", "arguments", "cause"),
    [
        ("onboard", {"config": "absent.yaml"}, "absent.yaml"),
        ("onboard", {"leverarm": "0 0 0.1"}, "did you mean lever_arm:="),
        ("demo", {"anchors": "anchors.yaml"}, "unknown argument anchors:="),
        ("demo", {"speed": "1000"}, "player.speed is"),
        ("onboard", {"lever_arm": "0 0 9"}, "not centimetres"),
        ("replay", {"recording": "absent.mcap"}, "absent.mcap"),
        ("batch", {"recording": "absent.mcap"}, "absent.mcap"),
    ],
)
def test_bad_input_fails_the_launch_and_leaves_no_node(ros, files, name, arguments, cause):
    room = {} if name == "demo" else {"anchors": files["anchors"]}
    assert_refused(ros, launch(ros, name, **room, **arguments), cause)


@pytest.mark.parametrize(
    ("argument", "package"),
    [("rviz", "rviz2"), ("camera", "realsense2_camera"), ("crazyflies", "crazyflie")],
)
def test_a_missing_package_is_named_before_any_node_starts(ros, files, argument, package):
    if package in get_packages_with_prefixes():
        pytest.skip(f"{package} is installed")
    launched = launch(ros, "onboard", anchors=files["anchors"], **{argument: "true"})
    assert_refused(ros, launched, f"needs the package {package}")
    assert "process started" not in launched.log


def test_the_arguments_of_a_file_that_includes_ours_are_its_own(ros, files):
    outer = ros.folder / "onboard.launch.xml"
    ours = "$(find-pkg-share ugmm_ros)/launch/onboard.launch.py"
    outer.write_text(f'<launch><arg name="wheels"/><include file="{ours}"/></launch>')
    arguments = ["wheels:=4", f"anchors:={files['anchors']}"]
    launched = ros.run(["ros2", "launch", "--noninteractive", str(outer), *arguments])
    ros.wait(lambda: ros.node.count_publishers("/localizer/pose"))
    assert launched.stop() == 0
