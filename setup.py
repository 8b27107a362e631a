"""The files that pip installs beside the Python package. The rest is in pyproject.toml."""

from glob import glob

from setuptools import setup

setup(
    data_files=[
        ("share/ament_index/resource_index/packages", ["resource/ugmm_ros"]),
        ("share/ugmm_ros", ["package.xml"]),
        ("share/ugmm_ros/config", glob("config/*.*")),
    ]
)
