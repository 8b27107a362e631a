import json
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from bag_samples import store
from rosbags.rosbag2 import Reader

from ugmm_ros.errors import InputError
from ugmm_ros.measurements import NO_ANCHOR, Anchors
from ugmm_ros.noise.mixture import Mixture
from ugmm_ros.noise.model import NoiseModel
from ugmm_ros.recordings.results.outputs import RECORD
from ugmm_ros.recordings.results.result_files import RESULT_FILES, read_trajectory, write_results
from ugmm_ros.results import Event, Residuals, Solution, Status, Trajectory
from ugmm_ros.settings import Settings

COUNT = 120


@pytest.fixture
def solution():
    rng = np.random.default_rng(0)
    roots, quaternions = rng.normal(0, 0.01, (COUNT, 6, 6)), rng.normal(size=(COUNT, 4))
    track = Trajectory(
        1.7e9 + np.arange(COUNT) / 10,
        rng.normal(size=(COUNT, 3)),
        quaternions / np.linalg.norm(quaternions, axis=1, keepdims=True),
        roots @ roots.transpose(0, 2, 1),
        np.repeat([Status.STARTING, Status.TRACKING], [30, 90]),
    )
    pairs = (0, 4), (NO_ANCHOR, 4)
    mixture = Mixture(np.ones(1), np.array([0.1]), np.array([0.2]))
    anchors = Anchors([0, 4], [[0, 0, 0], [1, 2, 3]])
    return Solution(
        mode="batch",
        method="ugmm",
        trajectory=track,
        dead_reckoning=track[:50],
        noise_model=NoiseModel(anchors, dict.fromkeys(pairs, mixture), dict.fromkeys(pairs, 7)),
        residuals=Residuals(*[np.empty(0)] * 6),
        rounds=(5.0, np.inf),
        best_round=0,
        calibration={"time_offset_s": np.float64(0.02)},
        dropped=Counter({"uwb unknown anchor": np.int64(3)}),
        warnings=("anchor 4 has moved",),
        events=(Event(1.7e9 + 3, Status.TRACKING, "found the yaw"),),
    )


def test_both_trajectory_files_hold_the_same_rows(tmp_path, solution):
    write_results(tmp_path, solution, Settings())
    assert {path.name for path in tmp_path.iterdir()} == {*RESULT_FILES, RECORD}
    track, read = solution.trajectory, read_trajectory(tmp_path)
    expected = np.column_stack([track.t, track.position, track.quaternion])
    table = np.genfromtxt(tmp_path / "trajectory.csv", delimiter=",", names=True)
    columns = np.column_stack(
        [table[name] for name in ("t", "x", "y", "z", "qx", "qy", "qz", "qw")]
    )
    for rows in (np.loadtxt(tmp_path / "trajectory.tum"), columns):
        np.testing.assert_allclose(rows, expected, rtol=0, atol=1e-6)
    np.testing.assert_allclose(table["cov_yz"], track.covariance[:, 1, 2])
    np.testing.assert_allclose(read.covariance[:, :3, :3], track.covariance[:, :3, :3])
    np.testing.assert_allclose(read.covariance[:, 5, 5], track.covariance[:, 5, 5])
    assert (read.status == track.status).all()
    np.testing.assert_allclose(table["bound_z"], 3.29 * track.covariance[:, 2, 2] ** 0.5, atol=1e-4)
    np.testing.assert_allclose(read.bound_xy, track.bound_xy, atol=1e-4)


def test_the_summary_is_strict_json(tmp_path, solution):
    write_results(tmp_path, solution, Settings(), {"errors": {"rmse_m": np.nan}})
    summary = json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail)
    assert summary["format_version"] == 1
    assert (summary["rounds"], summary["errors"]) == ([5.0, None], {"rmse_m": None})
    assert summary["status_shares"]["tracking"] == 0.75
    assert summary["learned"] == {"time_offset_s": 0.02}
    assert summary["dropped"] == {"uwb unknown anchor": 3}
    assert summary["warnings"] == ["anchor 4 has moved"]
    assert summary["events"] == [{"t": 1.7e9 + 3, "status": "tracking", "message": "found the yaw"}]
    assert [pair["anchors"] for pair in summary["pairs"]] == [[4], [0, 4]]
    assert Settings().updated(summary["parameters"]) == Settings()


def test_the_result_bag_holds_standard_messages(tmp_path, solution):
    write_results(tmp_path, solution, Settings().updated({"output.world_frame": "room1"}))
    messages = {}
    with Reader(tmp_path / "result.mcap") as reader:
        for connection, _, raw in reader.messages():
            message = store().deserialize_cdr(raw, connection.msgtype)
            messages.setdefault(connection.topic, []).append(message)
    track, last = solution.trajectory, messages["/ugmm/pose"][-1]
    assert len(messages["/ugmm/pose"]) == COUNT
    assert (last.header.frame_id, last.header.stamp.sec) == ("room1", 1_700_000_011)
    assert last.pose.pose.orientation.w == track.quaternion[-1, 3]
    assert (last.pose.covariance == track.covariance[-1].ravel()).all()
    assert messages["/tf"][-1].transforms[0].transform.translation.y == track.position[-1, 1]
    path = messages["/ugmm/path"][-1].poses
    assert [pose.pose.position.x for pose in path] == track.position[:, 0].tolist()
    assert len(messages["/ugmm/dead_reckoning"][0].poses) == 50
    assert messages["/ugmm/anchors"][0].poses[1].position.z == 3
    assert [message.data for message in messages["/ugmm/status"]] == ["starting", "tracking"]


def test_a_failed_write_leaves_the_earlier_results_whole(tmp_path, solution):
    write_results(tmp_path, solution, Settings())
    (tmp_path / "summary.json").unlink()
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    (tmp_path / "summary.json").mkdir()
    with pytest.raises(InputError, match=r"summary\.json"):
        write_results(tmp_path, replace(solution, trajectory=solution.trajectory[:5]), Settings())
    assert {path: path.read_bytes() for path in tmp_path.iterdir() if path.is_file()} == before
