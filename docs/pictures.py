"""Draws report.png and survey.png by following the walk-through: `python -m docs.pictures`.

It needs chromium.
"""

import os
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image

from scripts.walkthrough import follow

PAGES = {"report.png": ("result/report.html", 965), "survey.png": ("site/survey.html", 965)}
WIDTH, COLOURS = 1040, 96
BROWSER = ["chromium", "--headless", "--disable-gpu", "--hide-scrollbars", "--no-first-run"]
BROWSER += ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
BROWSER += ["--no-sandbox"] * (os.geteuid() == 0)


def draw(folder: Path) -> None:
    for name, (page, height) in PAGES.items():
        flags = f"--screenshot={folder / name}", f"--window-size={WIDTH},{height}"
        subprocess.run(
            [*BROWSER, *flags, (folder / page).as_uri()], check=True, capture_output=True
        )
        picture = (
            Image.open(folder / name).convert("RGB").quantize(COLOURS, Image.Quantize.FASTOCTREE)
        )
        picture.save(Path(__file__).with_name(name), optimize=True)


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        follow(Path(scratch))
        draw(Path(scratch))
