from pathlib import Path

import pytest

from ugmm_ros.errors import InputError
from ugmm_ros.recordings.results.outputs import make_folder, protect_inputs


def test_an_input_is_protected_under_any_of_its_names(tmp_path):
    (tmp_path / "real").mkdir()
    (tmp_path / "link").symlink_to("real")
    truth = tmp_path / "real/trajectory.tum"
    truth.touch()
    protect_inputs([tmp_path / "link/trajectory.csv"], [truth, Path("/a_topic")])
    with pytest.raises(InputError, match="overwrite"):
        protect_inputs([tmp_path / "link/trajectory.tum"], [truth])
    with pytest.raises(InputError, match="written into"):
        protect_inputs([tmp_path / "link/result.mcap"], [tmp_path / "real"])


def test_a_file_in_the_folders_place_is_named(tmp_path):
    (tmp_path / "out").touch()
    with pytest.raises(InputError, match="out: cannot make this folder"):
        make_folder(tmp_path / "out")
