import numpy as np
import pytest

from ugmm_ros.errors import InputError
from ugmm_ros.limits import MAX_ANCHORS, MAX_SMALL_FILE_BYTES
from ugmm_ros.measurements import Anchors
from ugmm_ros.recordings.text_files.anchors import (
    anchors_from_settings,
    read_anchors,
    write_anchors,
)
from ugmm_ros.settings import Settings

POSITIONS = [[1.0, -2.5, 0.25], [0.0, 3.0, 2.0]]
TABLE = "id,x,y,z\n0,1.0,-2.5,0.25\n10,0.0,3.0,2.0\n"
CLIENT = "0:\n  x: 1.0\n  y: -2.5\n  z: 0.25\n10:\n  x: 0.0\n  y: 3.0\n  z: 2.0\n"
FORMS = {
    "table": TABLE,
    "client": CLIENT,
    "client as typed": "010: {X: 0, Y: 3, Z: 2}\n'0': {z: 25e-2, y: '-2.5', x: +1}\n",
    "client with commas": CLIENT.replace(".", ","),
    "lps-ros": "n_anchors: 2\nanchor0_pos: [1, -2.5, .25]\nanchor10_pos: [0, 3, 2]\n",
    "survey": "an0_p,1,-2.5,0.25\nan10_p,0,3,2\nan0_quat,0,0,0,1\nan10_quat,0,0,0,1\n",
    "parameters": "/**:\n  ros__parameters:\n    anchors:\n      ids: [0, 10]\n"
    "      positions: [1, -2.5, 0.25, 0, 3, 2]\n",
    "units row": TABLE.replace("z\n", "z\n-,m,m,[m]\n"),
    "no header": "0 1 -2.5 0.25\n10  0  3  2  # by the door\n",
    "semicolons": "Lab: anchors, 2024;;;\n;;;\n" + TABLE.replace(",", ";").replace(".", ","),
    "quoted commas": '"id","x","y","z"\n0,1,"-2,5","0,25"\n10.0,0,3,2\n',
    "other order": "Z (m)\tNote\tAnchor ID\tY [m]\tx_m\n0.25\tdoor #2\t0\t-2.5\t1\n2\t\t10\t3\t0\n",
}
SAVED = {
    "clean": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: f"# Küche\n{text}".encode("cp1252"),
    "upper case": lambda text: text.upper().encode(),
    "blank rows": lambda text: text.replace("\n", "\r \r").encode(),
    "typeset": lambda text: text.replace("-", "\N{MINUS SIGN}").encode(),
}


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_anchors_however_it_was_saved(tmp_path, form, saved):
    (tmp_path / "anchors").write_bytes(SAVED[saved](FORMS[form]))
    anchors = read_anchors(tmp_path / "anchors")
    assert (anchors.ids.tolist(), anchors.positions.tolist()) == ([0, 10], POSITIONS)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no rows"),
        ("id,x,y,z\n", "no rows"),
        ("0,1,5,2,5,3,5\n", "line 1 has 7 values.*semicolons"),
        ("0,1,2,3o\n1,1,2,3\n", "line 1 has '3o' for z"),
        ("0,1,2\n1,1,2,3\n", "line 1 has nothing for z"),
        ("0;1.000,5;2;3\n", "line 1 has '1.000,5' for x"),
        ("id,x (mm),y (mm),z (mm)\n0,1,2,3\n", "line 1 .*metres"),
        (TABLE + "#REF!,1,2,3\n", "line 4 has '#REF!' for id"),
        ("id,x,y,z\n-,mm,mm,mm\n0,1,2,3\n", "line 2"),
        ("id,x,y,z,x\n0,1,2,3,4\n", "x twice"),
        (TABLE + "0,1,2,3\n", "anchor 0 is listed twice"),
        (TABLE + "1.5,1,2,3\n", "id 1.5 is invalid"),
        (TABLE + "1,nan,2,3\n", "finite"),
        ("".join(f"{i},1,2,3\n" for i in range(MAX_ANCHORS + 1)), f"1 to {MAX_ANCHORS}"),
        (CLIENT + "0: {x: 1, y: 2, z: 3}\n", "line 9 repeats the key 0"),
        ("0: {x: 1,5, y: 2, z: 3}\n", "anchor 0 .*decimal points"),
        ("0: {x: 1, y: 2}\n", "anchor 0 .*x, y and z"),
        ("0: {x: yes, y: 2, z: 3}\n", "anchor 0"),
        ("n_anchors: 2\nanchor0_pos: [1, 2, 3]\n", "n_anchors"),
        ("lever_arm: [0, 0, 0]\n", "no anchors"),
        ("#" * (MAX_SMALL_FILE_BYTES + 1), "limit of 1 MiB"),
    ],
    ids=lambda value: value[:24],
)
def test_a_faulty_or_ambiguous_file_is_refused_with_the_cause(tmp_path, text, cause):
    (tmp_path / "anchors").write_text(text)
    with pytest.raises(InputError, match=f"^{tmp_path}/anchors: .*{cause}"):
        read_anchors(tmp_path / "anchors")


def test_npz_rows_are_ids_and_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    np.savez(tmp_path / "a.npz", an_pos=POSITIONS, other=np.array([Trap()]))
    anchors = read_anchors(tmp_path / "a.npz")
    assert (anchors.ids.tolist(), anchors.positions.tolist()) == ([0, 1], POSITIONS)
    np.savez(tmp_path / "a.npz", an_pos=np.array([Trap()]))
    with pytest.raises(InputError, match="no readable an_pos"):
        read_anchors(tmp_path / "a.npz")
    assert not (tmp_path / "sprung").exists()


def test_written_anchors_read_back_exactly(tmp_path):
    anchors = Anchors([3, 200], [[1 / 3, 1e-7, -4], [0, 1, 2]])
    write_anchors(tmp_path / "a.yaml", anchors)
    read = anchors_from_settings(Settings().updated({"anchors.file": str(tmp_path / "a.yaml")}))
    assert (read.ids == anchors.ids).all() and (read.positions == anchors.positions).all()


def test_settings_must_give_three_coordinates_for_each_id():
    with pytest.raises(InputError, match="no anchors"):
        anchors_from_settings(Settings())
    with pytest.raises(InputError, match="3 values for 2"):
        anchors_from_settings(
            Settings().updated({"anchors.ids": [0, 1], "anchors.positions": [1, 2, 3]})
        )


def test_both_forms_of_the_shared_survey_agree(shared):
    npz = read_anchors(shared / "recordings/loco/anchor_const1.npz")
    survey = read_anchors(shared / "recordings/loco/anchor_const1_survey.txt")
    np.testing.assert_array_equal(npz.positions, survey.positions)
