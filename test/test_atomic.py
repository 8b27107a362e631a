import pytest

from ugmm_ros.errors import InputError
from ugmm_ros.recordings.atomic import replacing, write_atomically


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "new folder" / "a.txt"
    write_atomically(path, "old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as scratch:
        scratch.write_text("half of the n")
        raise KeyboardInterrupt
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]


def test_a_link_is_replaced_and_its_target_left_alone(tmp_path):
    (tmp_path / "input").write_text("mine")
    (tmp_path / "output").symlink_to(tmp_path / "input")
    write_atomically(tmp_path / "output", b"new")
    assert [(tmp_path / name).read_text() for name in ("input", "output")] == ["mine", "new"]


def test_a_place_that_cannot_be_written_is_named(tmp_path):
    (tmp_path / "file").touch()
    for path in (tmp_path, tmp_path / "file" / "below"):
        with pytest.raises(InputError, match=f"^{path}: "):
            write_atomically(path, "text")
