import numpy as np
import pytest

from ugmm_ros.errors import InputError
from ugmm_ros.recordings.text_files.tum import read_tum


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
        ("nan 1 2 3 0 0 0 1\n", "no finite pose"),
    ],
)
def test_a_faulty_file_is_refused_with_the_cause(tmp_path, text, cause):
    (tmp_path / "a.tum").write_text(text)
    with pytest.raises(InputError, match=f"a.tum: .*{cause}"):
        read_tum(tmp_path / "a.tum")
