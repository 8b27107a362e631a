"""The life of a node's process: start-up errors as one line, and a clean end on Ctrl-C."""

from __future__ import annotations

import gc
import re
import signal
import sys
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.signals import SignalHandlerOptions

from ugmm_ros.errors import InputError, UgmmError
from ugmm_ros.interrupts import ctrl_c_kept
from ugmm_ros.ros.parameter_files import with_tidy_files

NODES = {"batch_node": "BatchNode", "localizer_node": "LocalizerNode", "player_node": "PlayerNode"}
SIGNAL_CHECK_S = 0.25


def run(name: str) -> int:
    """Run one of `NODES` until it finishes or is told to stop. Returns the exit status."""
    _on_stop_signals(signal.default_int_handler)  # loading and solving may be cut off anywhere
    try:
        with ctrl_c_kept():
            _init_ros()
            _spin(_node_class(name)())
    except KeyboardInterrupt:
        _on_stop_signals(signal.SIG_IGN)
    except UgmmError as error:
        print(f"{name}: error: {error}", file=sys.stderr)
        return 1
    finally:
        rclpy.try_shutdown()
    return 0


def _on_stop_signals(handler: Any) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, handler)


def _init_ros() -> None:
    try:
        with TemporaryDirectory() as folder:
            arguments = with_tidy_files(sys.argv, Path(folder))
            # rclpy's own signal handler would shut ROS down in the middle of a callback.
            rclpy.init(args=arguments, signal_handler_options=SignalHandlerOptions.NO)
    except rclpy_implementation.UnknownROSArgsError as error:
        raise InputError(f"unknown ROS arguments {error}; write -p name:=value") from error
    except RuntimeError as error:
        cause = re.sub(r",? at \S+:\d+", "", " ".join(str(error).split()))
        raise InputError(
            f"{cause}; give ROS lists of one type, such as [0.0, 0.1], and put a file's "
            "parameters under /**: and ros__parameters:"
        ) from error


def _node_class(name: str) -> Any:
    try:
        return getattr(import_module(f"ugmm_ros.ros.{name}"), NODES[name])
    except ModuleNotFoundError as error:
        raise UgmmError(
            f"{sys.executable} has no module {error.name}; install it as docs/setup.md describes"
        ) from error


def _spin(node: Any) -> None:
    _on_stop_signals(lambda *_: node.finish())  # from here on, callbacks run to their end
    node.every(SIGNAL_CHECK_S, lambda: None)  # Python sees a signal only once the wait returns
    executor = SingleThreadedExecutor()
    executor.add_node(node)
    gc.freeze()  # a full collection of all that was imported would delay a pose
    try:
        while not node.finished:
            executor.spin_once()
    finally:
        _on_stop_signals(signal.SIG_IGN)
        node.destroy_node()
