"""The files that pip installs beside the Python package. The rest is in pyproject.toml."""

from glob import glob

from setuptools import __version__, setup

# Ubuntu 22.04's pip builds with the system's setuptools, which would install an empty UNKNOWN.
if int(__version__.split(".")[0]) < 61:
    raise SystemExit("this pip is too old for pyproject.toml; run `pip install --upgrade pip`")

setup(
    data_files=[
        ("share/ament_index/resource_index/packages", ["resource/ugmm_ros"]),
        ("share/ugmm_ros", ["package.xml"]),
        ("share/ugmm_ros/config", glob("config/*.*")),
    ]
)
