import pytest

from ugmm_ros.errors import InputError
from ugmm_ros.recordings.text_files.parameters import find_config, read_settings
from ugmm_ros.settings import Settings


@pytest.fixture
def read(tmp_path):
    def read(text, base=None):
        (tmp_path / "p.yaml").write_text(text)
        return read_settings(tmp_path / "p.yaml", base)

    return read


def section(node, parameters):
    return f"{node}:\n  ros__parameters: {{{parameters}}}\n"


@pytest.mark.parametrize(
    "text",
    [
        section("/**", "lever_arm: [0, 0, 1e-1], noise: {method: cgmm}, use_sim_time: true"),
        section("my_node", "LEVER_ARM: [0.0, 0.0, .1], Noise.Method: CGMM"),
        "cf1:\n  localizer:\n    ros__parameters:\n      lever_arm: [0, 0, 0.1]\n"
        "      noise.method: cgmm\n",
        section("localizer", "noise.method: cgmm")
        + section("/**", "noise.method: gauss, lever_arm: [0, 0, 0.1]")
        + section("camera", "enable_pose: true"),
        "lever_arm: [0, 0, 0.1]\nnoise:\n\tmethod: cgmm\n",
    ],
)
def test_the_ways_to_write_a_file_give_the_same_settings(read, text):
    assert read(text) == Settings().updated({"lever_arm": [0, 0, 0.1], "noise.method": "cgmm"})


def test_what_a_file_leaves_out_comes_from_the_base(read):
    base = Settings().updated({"noise.method": "gauss"})
    assert read(section("/**", ""), base) == base


def alias_bomb():
    lines = ["a0: &a0 [x, x, x, x, x, x, x, x, x]"]
    lines += [f"a{i}: &a{i} [{f'*a{i - 1}, ' * 9}]" for i in range(1, 12)]
    return "\n".join(lines)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (section("/**", "leverarm: [0, 0, 0]"), "leverarm; did you mean lever_arm"),
        (section("/**", "") + section("localizer", "leverarm: 1"), "leverarm"),
        (section("/**", "lever_arm: [0, 0, 99]"), "lever_arm is 99"),
        (section("/**", "lever_arm: [0, 0, 0,1]"), "lever_arm has 4 values"),
        (section("/**", "noise.method: a, noise: {method: b}"), "noise.method is set twice"),
        (section("/**", "") + "  lever_arm: [0, 0, 0]\n", "lever_arm is outside"),
        (section("a", "noise.method: cgmm") + section("b", "noise.method: gauss"), "differ"),
        (section("a", "x: 1") + section("b", "y: 1"), "none of its nodes"),
        ("lever_arm: [0, 0, 0]\nlever_arm: [0, 0, 1]\n", "line 2 repeats the key"),
        ("lever_arm: [0, 0\nnoise: {}\n", "line 2 is not valid YAML"),
        ("a: 1\n---\nb: 2\n", "several YAML documents"),
        ("", "no parameters"),
        ("noise:\n", "noise has no value"),
        ("noise:\n  method: cgmm\n\tmodel_file: a\n", "line 3 is indented by a tab"),
        ("a: !!python/object/apply:os.getcwd []\n", "tag"),
        ("a: &a [*a]\n", "before it is defined"),
        ("[" * 40 + "]" * 40, "nests deeper"),
        ("[" * 100_000, "nest"),
        (alias_bomb(), "expands aliases"),
        (
            "a0: &a0 1\n" + "".join(f"a{i + 1}: &a{i + 1} {{b: *a{i}}}\n" for i in range(40)),
            "nests",
        ),
        ("anchors.positions: [310, 400, 20]  # cm\n", "unit of length in doubt"),
    ],
    ids=lambda value: value[:24],
)
def test_a_fault_is_named_with_the_file(read, text, cause):
    with pytest.raises(InputError, match=f"p.yaml: .*{cause}"):
        read(text)


def test_a_missing_file_or_a_folder_is_named(tmp_path):
    with pytest.raises(InputError, match="nothing: no such file"):
        read_settings(tmp_path / "nothing")
    with pytest.raises(InputError, match="is a folder"):
        read_settings(tmp_path)


def test_ids_may_be_hexadecimal(read):
    assert read("anchors.ids: [0x10, 17]\ntags: {ids: [0XA], lever_arms: [0, 0, 0]}") == (
        Settings().updated({"anchors.ids": [16, 17], "tags.ids": [10], "tags.lever_arms": [0] * 3})
    )


def test_a_file_that_ships_is_found_by_name_unless_there_is_ones_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert read_settings(find_config("ground_robot.yaml")).motion.planar
    assert find_config("other/ground_robot.yaml") == "other/ground_robot.yaml"
    (tmp_path / "ground_robot.yaml").write_text("lever_arm: [0, 0, 0]")
    assert not read_settings(find_config("ground_robot.yaml")).motion.planar
