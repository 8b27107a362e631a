"""What the tests need from outside the checkout: the shared data, and ROS."""

import importlib
import os
import signal
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"

# Humble always checks the types of a message's fields. Later releases read this on import.
os.environ["ROS_PYTHON_CHECK_FIELDS"] = "1"


def _ros_problem():
    """Why the ROS tests cannot run, or None."""
    try:
        for module in ("rclpy", "tf2_msgs.msg", "ugmm_ros.msg"):
            importlib.import_module(module)
    except ImportError as error:
        return f"no ROS ({error}); `make test` sets it up"
    return None


ROS_PROBLEM = _ros_problem()


class _Skipped(pytest.File):
    def collect(self):
        pytest.skip(ROS_PROBLEM)


def pytest_configure():
    # A background job ignores Ctrl-C, and so would every program that the tests interrupt.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if ROS_PROBLEM and os.environ.get("UGMM_REQUIRE_ROS"):
        raise pytest.UsageError(f"UGMM_REQUIRE_ROS is set, but there is {ROS_PROBLEM}")


def pytest_pycollect_makemodule(module_path, parent):
    """Without ROS, skip the files test_ros_*.py, which import it."""
    if ROS_PROBLEM and module_path.name.startswith("test_ros_"):
        return _Skipped.from_parent(parent, path=module_path)
    return None


@pytest.fixture(scope="session")
def shared():
    """The folder of flights, ranging sets and recordings that lies beside the checkout."""
    if not (SHARED / "flights").is_dir():
        pytest.skip("the data in ../shared is absent")
    return SHARED


@pytest.fixture
def ros():
    """A private ROS network to start nodes on."""
    from scripts.sandbox import sandbox

    with sandbox() as network:
        yield network
