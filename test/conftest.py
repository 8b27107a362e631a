"""What the tests need from outside the checkout: the shared data, and ROS."""

import importlib
import os
import signal
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"
SHORTFALLS = Path(__file__).with_name("shortfalls.txt")
IN_REAL_TIME = ("test_live", "test_ros_")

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


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A file stays on one worker, which has its solved runs. All tests that play in real time
    share one, so that they take turns, and come first."""
    items.sort(key=lambda item: not item.path.stem.startswith(IN_REAL_TIME))
    lines = [line.partition("  # ") for line in SHORTFALLS.read_text().splitlines()]
    reasons = {name: reason for name, _, reason in lines}
    for item in items:
        file = item.path.stem
        item.add_marker(pytest.mark.xdist_group("live" if file.startswith(IN_REAL_TIME) else file))
        if reason := reasons.get(f"{file}::{item.name}"):
            item.add_marker(pytest.mark.xfail(reason=reason, raises=AssertionError))


def pytest_runtest_setup(item):
    """The other workers yield to the one that plays in real time."""
    if "PYTEST_XDIST_WORKER" in os.environ and not item.path.stem.startswith(IN_REAL_TIME):
        os.nice(max(10 - os.nice(0), 0))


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
