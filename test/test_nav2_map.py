import io

import numpy as np
import pytest
from PIL import Image

from ugmm_ros.errors import InputError
from ugmm_ros.live.view.background import read_background
from ugmm_ros.recordings.nav2_map import read_map

SAVED = (
    "image: map.pgm\nmode: trinary\nresolution: 0.5\norigin: [-1, 2, 0]\nnegate: 0\n"
    "occupied_thresh: 0.65\nfree_thresh: 0.196\n"
)
GREYS = np.array([[0, 254, 254], [254, 254, 205]], np.uint8)  # a wall at the top left


@pytest.fixture
def read(tmp_path):
    def read(text=SAVED, pixels=GREYS, kind="PPM"):
        image = Image.fromarray(pixels) if isinstance(pixels, np.ndarray) else pixels
        image.save(tmp_path / "map.pgm", kind)
        (tmp_path / "map.yaml").write_text(text)
        return read_map(tmp_path / "map.yaml")

    return read


@pytest.mark.parametrize(
    ("text", "pixels", "kind"),
    [
        (SAVED, GREYS, "PPM"),
        (SAVED, GREYS.astype(np.uint16) * 257, "PNG"),
        (SAVED, np.dstack([GREYS] * 3), "PNG"),
        (SAVED, Image.fromarray(GREYS).convert("P"), "PNG"),
        (SAVED.replace("negate: 0", "negate: true"), 255 - GREYS, "BMP"),
        (SAVED.replace("trinary", "raw"), np.uint8([[100, 0, 0], [0, 0, 255]]), "PPM"),
        (
            SAVED.replace("trinary", "scale"),
            np.uint8([[[0, 255], [254, 255], [254, 255]], [[254, 255], [254, 255], [0, 0]]]),
            "PNG",
        ),
    ],
    ids=["pgm", "16 bits", "colour", "palette", "negated", "raw", "scale"],
)
def test_each_form_gives_the_same_cells_with_the_top_row_last(read, text, pixels, kind):
    floor = read(text, pixels, kind)
    assert floor.occupied.tolist() == [[False] * 3, [True, False, False]]
    assert floor.free.tolist() == [[True, True, False], [False, True, True]]


def test_the_origin_is_the_pose_of_the_lower_left_corner(read):
    assert read().world_T_cell @ [0.5, 1.5, 1] == pytest.approx([-0.75, 2.75, 1])
    turned = read(SAVED.replace("2, 0]", f"2, {np.pi / 2}]"))
    assert turned.world_T_cell @ [0.5, 1.5, 1] == pytest.approx([-1.75, 2.25, 1])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("resolution: 0.5", "", "lacks one of"),
        ("0.5", "5cm", "resolution is 5cm"),
        ("0.5", "0", "resolution is 0"),
        ("2, 0]", "2]", "x, y and yaw"),
        ("2, 0]", "2, 90]", "radians"),
        ("0.196", "0.9", "thresholds"),
        ("trinary", "binary", "mode is binary"),
        ("map.pgm", "other.pgm", "its image .*other.pgm: no such file"),
        ("map.pgm", "map.yaml", "no PGM, PNG or BMP"),
    ],
)
def test_a_faulty_map_is_refused_with_the_cause(read, old, new, cause):
    with pytest.raises(InputError, match=f"map.yaml: .*{cause}"):
        read(SAVED.replace(old, new))


@pytest.mark.parametrize(
    ("image", "cause"),
    [
        (b"P5 3 2 255 ab", "cut short"),
        (b"P5 9000 9000 255 ", "cells"),
        (b"P5 99999 99999 255 ", "cells"),
    ],
)
def test_a_faulty_image_is_refused_with_the_cause(read, tmp_path, image, cause):
    read()
    (tmp_path / "map.pgm").write_bytes(image)
    with pytest.raises(InputError, match=cause):
        read_map(tmp_path / "map.yaml")
    with pytest.raises(InputError, match="the map's image"):
        read_map(tmp_path / "map.pgm")


@pytest.mark.parametrize(
    ("yaw", "extent", "kinds"),
    [
        (0, (-1, 2, 1.5, 1), [[2, 0, 0], [0, 0, 1]]),
        (np.pi / 2, (-2, 2, 1, 1.5), [[0, 1], [0, 0], [2, 0]]),
    ],
)
def test_the_live_views_picture_lies_along_the_worlds_axes(read, tmp_path, yaw, extent, kinds):
    read(SAVED.replace("2, 0]", f"2, {yaw}]"))
    background = read_background(str(tmp_path / "map.yaml"))
    assert background.extent == pytest.approx(extent)
    assert np.asarray(Image.open(io.BytesIO(background.png))).tolist() == kinds
