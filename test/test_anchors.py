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
    "millimetres": "id,x (mm),y [mm],z_mm\n0,1000,-2500,250\n10,0,3000,2000\n",
    "units between spaces": "id x [cm] y [cm] z [cm]\n0 100 -250 25\n10 0 300 200\n",
    "three decimals": "id,x_cm,y_cm,z_cm\n0,100.000,-250.000,25.000\n10,0,300.000,200.000\n",
    "row of other units": "id,x,y,z\n,cm,cm,mm\n0,100,-250,250\n10,0,300,2000\n",
    "unit in the title": "Anchors in cm\n0,100,-250,25\n10,0,300,200\n",
    "commented": "anchors:  # in cm\n  0: [100, -250, 25]\n  10: [0, 300, 200]  # 3 ft up\n",
    "remarks": "0: [1, -2.5, 0.25]  # in the hex room\n10: [0, 3, 2]  # cm-level, by 0x0\n",
    "titles with numbers": "2\n2024-01-05 12:00\nRoom 2.14, 3rd floor\n0 1 -2.5 .25\n10 0 3 2\n",
    "named in a comment": "0 1 -2.5 0.25  # id x y z\n10 0 3 2\n",
    "hex by the header": "id (hex),x,y,z\n0,1,-2.5,0.25\nA,0,3,2\n",
    "hex parameters": "anchors: {ids: [0x0, 0xA], positions: [1, -2.5, 0.25, 0, 3, 2]}\n",
    "metadata": "meta: {units: cm}\nanchors: {0: [100, -250, 25], 10: [0, 300, 200]}\n",
    "unit column": "id,x,y,z,unit\n0,100,-250,25,cm\n10,0,3,2,m\n",
    "prose above": "# anchors in the lab\n# 2 cm accuracy\n0 1 -2.5 0.25\n10 0 3 2\n",
    "total station": "Pt,N,E,Z,D\n0,-2.5,1,0.25,door\n10,3,0,2,wall\n",
    "north east down": "beacon;north (m);east (m);down (m)\n0;-2.5;1;-0.25\n10;3;0;-2\n",
    "hex": "name,address,pos_x,pos_y,pos_z\ndoor,0x0000,1,-2.5,0.25\nwall,0x000A,0,3,2\n",
    "lettered": "Anchor,x,y,z,std_x\nAN0,1,-2.5,0.25,9\nanchor_10,0,3,2,9\n",
    "pandas": ",x,y,z\n0,1,-2.5,0.25\n10,0,3,2\n",
    "pandas with ids": ",id,x,y,z\n0,0,1,-2.5,0.25\n1,10,0,3,2\n",
    "markdown": "| id | x | y | z |\n|:--|--|--|--|\n| 0 | 1 | -2.5 | 0.25 |\n| 10 | 0 | 3 | 2 |\n",
    "wrapped": "site:\n  name: lab\n  anchors:\n    A0: [1, -2.5, 0.25]\n    A10: [0, 3, 2]\n",
    "records": "- {id: 10, position: {x: 0, y: 3, z: 2}}\n- {id: 0, pos_mm: [1e3, -2500, 250]}\n",
    "json": '{"unit":"cm","beacons":[{"id":"0x0","x":100,"y":-250,"z":25,"note":null},'
    '{"id":"0xa","x":0,"y":300,"z":200}]}',
    "ids beside points": "anchor_ids: [0, 10]\nanchor_positions: [[1, -2.5, 0.25], [0, 3, 2]]\n",
    "another node's": "uwb2:\n  ros__parameters:\n    anchors:\n"
    "      a0: [1, -2.5, 0.25]\n      a10: [0, 3, 2]\n",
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
        ("id,x (px),y (px),z (px)\n0,1,2,3\n", "unit 'px'"),
        ("id;x (mm);y (mm);z (mm)\n0;-3.100;4.000;200\n", "-3.100 may have .* thousands"),
        ('id,x_mm,y_mm,z_mm\n0,"3,100","4,000","2,500"\n', "3,100 may have"),
        ("unit: mm\n0:\n  x: 3,100\n  y: 0\n  z: 200\n", "3,100 may have"),
        ("id,x (s),y (s),z (s)\n0,1,2,3\n", "unit 's'"),
        ("id,x,y,z (mm)\n0,1,2,3\n", "only some of x, y and z"),
        ("id,lat,lon,alt\n0,1,2,3\n", "line 1 names .*understood as x or y"),
        ("Nr;Hochwert;Rechtswert;Höhe\n0;1;2;3\n", "line 1 names"),
        ("# Nr Hochwert Rechtswert Höhe\n\n# level\n0 1 2 3\n", "line 1 names"),
        ("id,forward,right,down\n0,1,2,3\n", "line 1 names"),
        ("id,x_ned,y_ned,z_ned\n0,1,2,3\n", "line 1 names"),
        ("id,x,y\n0,1,2\n", "understood as z"),
        ("id,x,y,down\n0,1,2,3\n", "mixes x or y"),
        ("id,x,north,z\n0,1,2,3\n", "mixes x or y"),
        ("id,x (north),y (east),z\n0,1,2,3\n", "unit 'north'"),
        ("room,x,y,z\n7,1,2,3\n", "'room' but no id"),
        ("name,x,y,z\nkitchen,1,2,3\n", "line 2 has 'kitchen' for id"),
        ("name,x,y,z\nA,1,2,3\nB,0,2,3\n", "id A is invalid"),
        ("0,1.5,2\n1,1,2.5\n", "may be id, x, y or x, y, z"),
        ("# frame: NED\n" + TABLE, "'ned', but z must be up"),
        ("frame: NED\nanchors: [[1, 2, 3]]\n", "'ned', but z must be up"),
        ("Lab survey, mm\n" + TABLE, "unit of length in doubt"),
        ("# tripod height (cm): 150\n" + CLIENT, "in doubt"),
        ("# positions in mm, divided by 1000\n" + CLIENT, "in doubt"),
        ("No,To north wall,To east wall,From floor,Note\n0,1,2,3\n", "line 1 names"),
        ("id,x,y,z,frame\n0,1,2,3,NED\n", "z must be up"),
        ("0: [310, 400, 20]  # cm\n1: [0, 0, 20]\n", "'# cm' leaves the unit"),
        ("0:\n  x: 3100  # [mm]\n  y: 0\n  z: 20\n", "leaves the unit"),
        ("unit: cm\n0: [310, 400, 20]\n1: [9, 9, 9]  # (ft)\n", "leaves the unit"),
        ("- {id: 0, xyz: [10, 13, 8], uom: feet}\n", "'feet' leaves the unit"),
        ("note: measured in inches\nanchors: [[120, 0, 96]]\n", "leaves the unit"),
        ("anchors:\n  positions: [310, 400, 20]  # cm\n", "leaves the unit"),
        ("unit: 0.01\n0: [310, 400, 20]\n", "'0.01' is unknown"),
        ("# scale: 0.001\n0 3100 4000 200\n", "in doubt"),
        ("Survey (dm)\n0 31 40 2\n", "leaves the unit"),
        ("0 310 400 20  # x y z in cm\n1 0 0 20\n", "leaves the unit"),
        ("0,310,400,20\n1,0,0,20\n# all in centimetres\n", "leaves the unit"),
        ("id,x,y,z,einheit\n0,310,400,20,cm\n", "'cm' leaves the unit"),
        ("id,x,y,z,(in)\n0,120,160,8\n", "leaves the unit"),
        ("0: [3, 4, -2]  # NED\n", "z must be up"),
        ("10: [3, 4, 2]  # hex\n", "whether the ids are hexadecimal"),
        ("# ids converted from hex\n10,3,4,2\n", "whether the ids are hexadecimal"),
        ("anchors:\n  ids: [10]  # ids in hex\n  positions: [3, 4, 2]\n", "like 0x10"),
        ("id (octal),x,y,z\n10,3,4,2\n", "give them in decimal"),
        *[
            (f"{first}\n-3 3.6 2.8\n3.7 3.5 0.25\n", "line 1, .* looks like a row")
            for first in ("-3.1 -4.O O.2", "3.1m 4m 0.2m", "-3.1-4 0.2", "(3.1, 4, O)", "3.1 ? ?")
        ],
        ("A0;l.5;;\nA1;1;2;3\n", "line 1, .* looks like a row"),
        ("O,l.5,2,O.3\nid,x,y,z\n1,1,2,3\n", "line 1, .* below the header"),
        ("order: [y, x, z]\nanchors: [[1, 2, 3]]\n", "key order may change"),
        ("units: cubits\nanchors: [[1, 2, 3]]\n", "'cubits' is unknown"),
        ("anchors_ned: [[1, 2, 3]]\n", "'ned'"),
        ("- {tag: 4, x: 1, y: 2, z: 3}\n", "entry 1 has 'tag' but no id"),
        ("- [0, 1, 2, 3]\n", "anchor 0 has no sound position"),
        ("a: {anchors: [[1, 2, 3]]}\nb: {anchors: [[1, 2, 3]]}\n", "several lists"),
        (TABLE + "#REF!,1,2,3\n", "line 4 has '#REF!' for id"),
        ("id,x,y,z\n-,mm,px,mm\n0,1,2,3\n", "unit 'px'"),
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


@pytest.mark.parametrize(
    "text",
    [
        "x,y,z\n1,-2.5,0.25\n0,3,2\n",
        "Y;X;Height;Remarks\n-2,5;1,0;0,25;door\n3;0;2\n",
        "anchors:\n  - [1, -2.5, 0.25]\n  - [0, 3, 2]\n",
        "[[1, -2.5, 0.25], [0, 3, 2]]",
        '[{"x": 1, "y": -2.5, "z": 0.25}, {"x": 0, "y": 3, "z": 2}]',
    ],
)
def test_anchors_without_ids_count_from_zero(tmp_path, text):
    (tmp_path / "anchors").write_text(text)
    anchors = read_anchors(tmp_path / "anchors")
    assert (anchors.ids.tolist(), anchors.positions.tolist()) == ([0, 1], POSITIONS)


@pytest.mark.parametrize("row", ["{},1,2,3", "{}: [1, 2, 3]", "- {{id: {}, xyz: [1, 2, 3]}}"])
@pytest.mark.parametrize(
    ("written", "ids"),
    [
        ("1151 12E4 8C1A C584", [0x1151, 0x12E4, 0x8C1A, 0xC584]),
        ("1151 C584", [0x1151, 0xC584]),
        ("1151 7475", [1151, 7475]),
        ("0x10 17 DW5722", [16, 17, 0x5722]),
        ("A99 A100 A101", [99, 100, 101]),
    ],
)
def test_bare_ids_are_hexadecimal_only_where_one_must_be(tmp_path, row, written, ids):
    (tmp_path / "anchors").write_text("\n".join(map(row.format, written.split())))
    assert read_anchors(tmp_path / "anchors").ids.tolist() == ids


@pytest.mark.parametrize(
    "text",
    [
        "id (hex),x,y,z\n10,1,2,3\n21,0,2,3",
        "Address_HEX;x;y;z\n10,0;1;2;3\n21,0;0;2;3",
        "anchor [base 16],x,y,z\nanchor_10,1,2,3\nanchor_21,0,2,3",
        "id,x,y,z\nhex,m,m,m\n10,1,2,3\n21,0,2,3",
        "IDs are hexadecimal\n10 1 2 3\n21 0 2 3",
        "10: [1, 2, 3]\n21: [0, 2, 3]\n# addresses without 0x",
        "id_base: 16\nanchors: {10: [1, 2, 3], 21: [0, 2, 3]}",
        "16: [1, 2, 3]  # hex 0x10\n33: [0, 2, 3]  # hex 0x21",
    ],
)
def test_a_stated_base_is_honoured(tmp_path, text):
    (tmp_path / "anchors").write_text(text)
    assert read_anchors(tmp_path / "anchors").ids.tolist() == [0x10, 0x21]


def test_the_shared_hints_are_honoured_or_refused(shared):
    hints = shared / "cases/hints"
    assert read_anchors(hints / "anchors_ids_in_hex.csv").ids.tolist() == list(range(16, 22))
    for name, cause in (("cm_comments.yaml", "unit of length"), ("first_row_typo.txt", "line 1")):
        with pytest.raises(InputError, match=cause):
            read_anchors(hints / f"anchors_{name}")


def test_every_shared_spelling_gives_the_same_anchors(shared):
    paths = sorted(shared.glob("cases/files/anchors_*"))
    plain = read_anchors(shared / "cases/files/anchors_wrapped.yaml")
    assert len(paths) >= 12 and plain.positions[1].tolist() == [-3.0, 3.6, 2.8]
    for anchors in map(read_anchors, paths):
        assert anchors.ids.tolist() == list(range(6))
        np.testing.assert_allclose(anchors.positions, plain.positions, atol=1e-12)


@pytest.mark.parametrize(
    "values", [{"lever_arm": [0, 0, 9]}, {"tags.ids": [1], "tags.lever_arms": [-6, 0, 3]}]
)
def test_a_lever_arm_in_centimetres_does_not_fit_among_the_anchors(values):
    settings = Settings().updated(values)
    with pytest.raises(InputError, match="metres, not centimetres"):
        anchors_from_settings(settings.updated({"anchors.positions": [0, 0, 0, 7, 8, 3]}))
    assert len(anchors_from_settings(settings.updated({"anchors.positions": [0, 0, 0, 70, 80, 3]})))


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
