"""The `ugmm` command.

Each command is a module with `add_arguments(parser)` and `run(args) -> exit status`, whose
docstring is its help. Only the module that is asked for is imported.
"""

from __future__ import annotations

import argparse
import atexit
import gc
import importlib
import os
import re
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from ugmm_ros import __version__
from ugmm_ros.cli.output import describe_error, print_error
from ugmm_ros.interrupts import Terminated, ctrl_c_kept

COMMANDS = {
    "batch": "solve recordings with all their data: the most accurate",
    "replay": "run the online estimator over recordings, as the node would have",
    "live": "localize from a radio or a serial port, with no ROS, and watch in a browser",
    "survey": "find the anchors' positions from a walk, or mend a rough file of them",
    "plan": "predict a layout's error before mounting it, and propose places for anchors",
    "inspect": "show what a recording holds, and the command that would solve it",
    "eval": "measure a trajectory against the truth",
    "compare": "print the errors of odometry, Gauss., C-GMM and U-GMM",
    "simulate": "write a simulated flight, with its anchors and truth",
    "config": "print every parameter with its default and meaning",
}
EXAMPLES = """examples:
  ugmm simulate --out sim
  ugmm inspect sim/flight.mcap --anchors sim/anchors.yaml
  ugmm batch sim/flight.mcap --anchors sim/anchors.yaml --lever-arm 0 0 0.09 --out result
  ugmm eval result --truth sim/truth.tum

`ugmm COMMAND --help` tells more."""
BLAS_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class _Parser(argparse.ArgumentParser):
    """Gives errors in one line, and takes -1e-3 for a number, not a flag."""

    def __init__(self, **options: Any) -> None:
        super().__init__(
            formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **options
        )
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf$|nan$)")

    def error(self, message: str) -> NoReturn:
        print_error(f"{message}; see `{self.prog} --help`")
        raise SystemExit(2)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. The status is 0, 1 for a failure, 2 for bad usage, or 128 plus a signal."""
    for variable in BLAS_THREAD_VARIABLES:  # the matrices are small: threads only cost time
        os.environ.setdefault(variable, "1")
    gc.set_threshold(50_000)  # a run makes many objects and few cycles
    atexit.register(gc.freeze)  # and none is worth collecting on the way out
    try:
        with ctrl_c_kept():
            args = _parse(sys.argv[1:] if argv is None else argv)
            status = args.run(args)
        sys.stdout.flush()
        return int(status)
    except SystemExit as stop:
        return int(stop.code or 0)
    except KeyboardInterrupt as stop:
        print("ugmm: interrupted", file=sys.stderr)
        return 143 if isinstance(stop, Terminated) else 130
    except BrokenPipeError:  # as in `ugmm config | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        print_error(describe_error(error))
        return 1


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="ugmm",
        description="UWB localization with uncertainty-aware Gaussian mixtures.",
        epilog=EXAMPLES,
    )
    parser.add_argument("--version", action="version", version=f"ugmm {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary)
        if name in argv[:1]:
            module = importlib.import_module(f"{__name__}.{name}")
            command.description = module.__doc__
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser.parse_args(argv or ["--help"])
