import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ugmm_ros.errors import InputError
from ugmm_ros.recordings.text_files.tum import read_poses, read_tum


@pytest.mark.parametrize(
    "text",
    [
        "1.5 1 2 3 0 0 0 1\n2.5 4 5 6 0 0 1 0\n",
        "# ground truth\n# timestamp tx ty tz qx qy qz qw\n1.5\t1 2 3 0 0 0 1\n2.5 4 5 6 0 0 1 0",
        "Flight 3\n\n1,5 1,0 2,0 3,0 0,0 0,0 0,0 1,0\n2,5 4 5 6 0 0 1 0\n",
        "T;X;Y;Z;QW;QX;QY;QZ\n1,5;1;2;3;1;0;0;0\n2,5;4;5;6;0;0;0;1\n",
        "2.5 4 5 6 0 0 2 0\n2 NaN NaN NaN 0 0 0 1\n1.5 1 2 3 0 0 0 0\n",
    ],
)
def test_poses_come_sorted_finite_and_normalised(tmp_path, text):
    (tmp_path / "a.tum").write_text(text)
    track = read_tum(tmp_path / "a.tum")
    rows = np.column_stack([track.t, track.position, track.quaternion])
    assert rows.tolist() == [[1.5, 1, 2, 3, 0, 0, 0, 1], [2.5, 4, 5, 6, 0, 0, 1, 0]]
    assert not track.covariance.any()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1 1 2 3 0 0 0 1\n2 1 2 3 0 0\n", "line 2 has nothing for qz"),
        ("1 0 0 0 0 1 0 0 0 0 1 0\n", "line 1 has 12 values"),
        ("t,x,y,z,q0,q1,q2,q3\n1,1,2,3,1,0,0,0\n", "'q0, q1, q2, q3' are not understood"),
        ("t,x,y,z,roll,pitch,yaw\n1,1,2,3,0,0,1\n", r"\(deg\) or \(rad\)"),
        ("t,x,y,z,qx,qy,qz\n1,1,2,3,0,0,1\n", "not understood as an orientation"),
        ("frame,x,y,z,qx,qy,qz,qw\n1,1,2,3,0,0,0,1\n", "understood as t"),
        ("zeit,a,b,c,d,e,f,g\n1,1,2,3,0,0,0,1\n", "line 1 names"),
        ("# quaternions are wxyz\n1 1 2 3 1 0 0 0\n", "w comes first"),
        ("t (ticks),x,y,z\n1,1,2,3\n", "unit 'ticks'"),
        ("t,north,east,down,qw,qx,qy,qz\n1,1,2,3,1,0,0,0\n", "by the compass"),
        ("1700000000000000000,1,2,3,1,0,0,0\n", "not in seconds; add a header"),
        ("t,x,y,z\n1,1,,3\n", "line 2 has nothing for y"),
        ("nan 1 2 3 0 0 0 1\n", "no finite pose"),
    ],
)
def test_a_faulty_file_is_refused_with_the_cause(tmp_path, text, cause):
    (tmp_path / "a.tum").write_text(text)
    with pytest.raises(InputError, match=f"a.tum: .*{cause}"):
        read_tum(tmp_path / "a.tum")


ROS_POSE = ",".join(
    f"{{0}}pose.{name}"
    for name in [*(f"position.{a}" for a in "xyz"), *(f"orientation.{a}" for a in "xyzw")]
)
POSE = "1,2,3,0,0,0.6,0.8"


@pytest.mark.parametrize(
    "text",
    [
        "#timestamp [ns], p_WB_x [m], p_WB_y [m], p_WB_z [m], q_WB_w [], q_WB_x [], q_WB_y [], "
        "q_WB_z [], v_WB_x [m s^-1], b_w_WB_x [rad s^-1]\n"
        "1700000000500000000,1,2,3,0.8,0,0,0.6,9,9",
        "# format: t x y z qw qx qy qz\n1700000000.5 1 2 3 0.8 0 0 0.6",
        "# timestamp[us] tx ty tz qw qx qy qz\n1700000000500000 1 2 3 0.8 0 0 0.6",
        f"timestamp,x,y,z,qx,qy,qz,qw\n1700000000500,{POSE}",
        f"time_ms,posX,posY,posZ,rotX,rotY,rotZ,rotW\n1700000000500,{POSE}",
        "Seconds;Z (mm);Y (mm);X (mm);W;QX;QY;QZ\n1700000000,5;3000;2000;1000;0,8;0;0;0,6",
        f"%time,field.header.seq,field.header.stamp,field.header.frame_id,{ROS_POSE}\n"
        f"1700000009000000000,7,1700000000500000000,map,{POSE}".format("field."),
        f"header.stamp.sec,header.stamp.nanosec,{ROS_POSE}\n1700000000,500000000,{POSE}".format(""),
        f"t,x,y,z,qx,qy,qz,qw,status\n1,,,,,,,,lost\n2,NA,NA,NA,NA,NA,NA,NA,occluded\n"
        f"3,0,0,0,0,0,0,0,occluded\n1700000000.5,{POSE},ok",
    ],
)
def test_a_header_gives_the_order_and_the_units(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    track = read_tum(tmp_path / "a.csv")
    rows = np.column_stack([track.t, track.position, track.quaternion])
    np.testing.assert_allclose(rows, [[1700000000.5, 1, 2, 3, 0, 0, 0.6, 0.8]], rtol=0, atol=1e-6)


def test_angles_with_a_unit_turn_about_x_then_y_then_z(tmp_path):
    (tmp_path / "a.csv").write_text("t,x,y,z,yaw (deg),pitch_deg,roll [°]\n1,1,2,3,70,-20,35")
    turned = Rotation.from_euler("xyz", [35, -20, 70], degrees=True).as_quat()
    np.testing.assert_allclose(read_poses(tmp_path / "a.csv").quaternion, [turned], atol=1e-12)


@pytest.mark.parametrize(
    "text", ["t,x,y,z\n5,1,2,3\n6,0,0,0\n", "5 1 2 3\n6 0 0 0", "time,N,E,U\n5,2,1,3\n6,0,0,0"]
)
def test_positions_alone_are_a_truth_but_no_odometry(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    track = read_tum(tmp_path / "a.csv")
    assert np.column_stack([track.t, track.position]).tolist() == [[5, 1, 2, 3], [6, 0, 0, 0]]
    with pytest.raises(InputError, match="positions only"):
        read_poses(tmp_path / "a.csv")


def test_every_shared_spelling_gives_the_same_poses(shared):
    paths = sorted(shared.glob("cases/files/truth_*"))
    poses = [[1.7e9 + k / 10, k / 20, 1 - k / 50, 0.5, 0, 0, 0.6, 0.8] for k in range(6)]
    assert len(paths) >= 4
    for track in map(read_tum, paths):
        rows = np.column_stack([track.t, track.position, track.quaternion])
        np.testing.assert_allclose(rows, poses, rtol=0, atol=1e-6)


def rows(count=30, line="{t:.2f},{x:.3f},1,0.5"):
    return "".join(line.format(t=k / 10, x=k / 20, k=k) + "\n" for k in range(count))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("t,x,y,z,Body\n" + rows(line="{t},{x},1,1,a\n{t}1,{x},1,1.01,b"), r"bodies \(a, b\)"),
        ("t,x,y,z,id\n" + rows(line="{t},{x},1,1,7") + rows(3, "{t}5,9,1,1,8"), "several bodies"),
        (rows(line="{t},{x},1,1\n{t}1,{x},2,1\n{t}2,{x},3,1"), "to and fro by 1.00 m"),
        (rows() + rows(line="{t},{x},2,1"), "share a stamp"),
        (rows(line="{t:.0f},{x},1,1"), "all their decimals"),
        ("t,x,y,z\n" + rows(line="1.7E+09,{x},1,1"), "all their decimals"),
        ("t (ms),x,y,z\n" + rows(line="170000000{t},{x},1,1"), "seconds since 1970"),
        ("Vicon export, ms\n" + rows(line="{k}00,{x},1,1"), "unit of time in doubt"),
        (rows(line="{t},{k},100,50") + "# positions: cm\n", "unit of length in doubt"),
        (rows(line="{t},{x},1,1,7"), "rows have 5 values and no header"),
        (rows(line="{k},{t},{x},1,2,0,0,0,1"), "9 values, not 8; add a header that names them$"),
        ("t,x,y,z\n" + rows(line="{t},{x},1,1,7"), "name each column in the header$"),
    ],
    ids=lambda value: value[:24],
)
def test_what_is_not_plainly_one_track_is_refused(tmp_path, text, cause):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_tum(tmp_path / "a.csv")


@pytest.mark.parametrize(
    "text",
    [
        "t,x,y,z,heading\n" + rows(line="{t},{x},1,0.5,90"),
        "t,east,north,up,yaw\n" + rows(line="{t},{x},1,0.5,90"),
        "t,x,y,z,label,id\n" + rows(line="{t},{x},1,0.5,leg {t:.0f},{k}"),
        rows(line="{t} {x} 1 0.5 0 0 0.6 0.8 {k}"),
        rows(line="{t},{x},1,0.5\n{t},{x},1,0.5"),
        "time,x,y,z\n" + rows(line="1970-01-01T01:00:{t:04.1f}+01:00,{x},1,0.5"),
        *[rows() + cut for cut in ("3", "3.0,1.5,", "3.0,1.5,1,-")],
        rows(line="{t} {x} 1 0.5 0 0 0 1") + "3.0 1.5 1 0.5",
    ],
    ids=lambda text: text[-16:],
)
def test_a_spare_column_or_a_cut_last_line_costs_nothing_else(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    track = read_tum(tmp_path / "a.csv")
    expected = [[k / 10, k / 20, 1, 0.5] for k in range(30)]
    np.testing.assert_allclose(np.column_stack([track.t, track.position]), expected)


def test_the_shared_hints_are_refused(shared):
    for name, cause in (("two_bodies", "drone, wand"), ("whole_seconds", "decimals")):
        with pytest.raises(InputError, match=cause):
            read_tum(shared / f"cases/hints/truth_{name}.csv")
