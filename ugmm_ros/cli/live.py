"""Localize as the measurements arrive, with no ROS, until Ctrl-C.

sources:
  sim                  a simulated flight, which needs nothing else
  crazyflie:URI        a Crazyflie with a Loco deck, as crazyflie:radio://0/80/2M/E7E7E7E7E7
  dwm1001:PORT[,BAUD]  Decawave's shell
  linktrack:PORT[,BAUD]  Nooploop's frames
  serial:PORT[,BAUD]   lines of id and range, as ESP32 sketches print them
  mavlink:PORT[,BAUD]  an autopilot's sensors; also mavlink:udpin:HOST:PORT or udpout:HOST:PORT
  FILE                 a recording, played in real time

sinks, which get only the poses that pass the gate:
  json[:FILE]          a line for each, on standard output or at the end of a file
  mavlink[:...]        odometry for PX4 or ArduPilot; with no address, to the source
  crazyflie[:URI]      its external position; with no URI, to the source

examples:
  ugmm live --from sim --view 8080
  ugmm live --from crazyflie:radio://0/80/2M/E7E7E7E7E7 --view 8080 --out runs
  ugmm live --from linktrack:/dev/ttyUSB0 mavlink:/dev/ttyACM0 --to mavlink --anchors anchors.yaml
"""

from __future__ import annotations

import argparse
import gc
import signal
import sys
from pathlib import Path

from ugmm_ros.cli.flags import add_robot_flags, settings_from_flags
from ugmm_ros.cli.output import print_warning
from ugmm_ros.live.links import open_links
from ugmm_ros.live.links.json_lines import JsonLines
from ugmm_ros.live.links.link import host_and_port
from ugmm_ros.live.links.played import Played
from ugmm_ros.live.session import Session
from ugmm_ros.recordings.checks import lever_arm_warnings
from ugmm_ros.recordings.results.outputs import protect_inputs
from ugmm_ros.settings import Settings

THREAD_SWITCH_S = 0.0005  # the longest that the view or the recorder holds up a pose at a time


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--from", dest="sources", nargs="+", action="extend", metavar="SOURCE", required=True)
    add("--to", dest="sinks", nargs="+", action="extend", metavar="SINK", default=[])
    add("--view", metavar="[HOST:]PORT", help="serve the view; HOST 0.0.0.0 lets a phone see it")
    add("--map", metavar="FILE", help="a Nav2 map's YAML file, to draw under the view's track")
    add("--out", type=Path, metavar="DIR", help="record the inputs and all poses there")
    add(
        "--alert-limit",
        nargs=2,
        type=float,
        metavar=("XY", "Z"),
        help="the largest bounds that pass the gate, in m (default: 1 and 1.5)",
    )
    add_robot_flags(parser)
    add("--noise-model", metavar="FILE", help="start from the noise model of an earlier run")


def run(args: argparse.Namespace) -> int:
    settings = settings_from_flags(args)
    if args.alert_limit:
        settings = settings.updated({"output.alert_limit": args.alert_limit})
    if args.view:
        host, port = host_and_port(args.view, settings.output.view_host)
        settings = settings.updated({"output.view_host": host, "output.view_port": port})
    if args.map:
        settings = settings.updated({"output.view_map": args.map})
    if settings.output.view_map and not settings.output.view_port:
        print_warning("the map is not used: only the view draws it; give --view")
    _protect_inputs(args, settings)
    links = open_links(args.sources, args.sinks, settings, args.odometry)
    for warning in lever_arm_warnings(settings):
        print_warning(warning)
    for link in links:
        if isinstance(links[0], Played) and link.is_sink and not isinstance(link, JsonLines):
            print_warning(f"{link.name} gets poses that are not its own; do not let it fly")
    session = Session(links, settings, lambda text: print(text, file=sys.stderr), args.out)
    stops = [each for each in signal.Signals if each.name in ("SIGINT", "SIGTERM", "SIGHUP")]
    usual = {each: signal.getsignal(each) for each in stops}
    for each in stops:
        if usual[each] != signal.SIG_IGN:  # as under nohup
            signal.signal(each, lambda *_: session.stop())
    sys.setswitchinterval(THREAD_SWITCH_S)
    gc.freeze()  # a full collection of all that was imported would delay a pose
    try:
        session.run()
    finally:
        for number, handler in usual.items():
            signal.signal(number, handler)
    return int(bool(session.recorder and session.recorder.problem))


def _protect_inputs(args: argparse.Namespace, settings: Settings) -> None:
    """A run replaces nothing, but it could add to an input, or to a bag's folder."""
    outputs = [Path(sink[5:]) for sink in args.sinks if sink.startswith("json:")]
    outputs += [args.out / "live-"] if args.out else []
    files = args.odometry, settings.anchors.file, settings.noise.model_file
    inputs = [*args.sources, *(args.config or []), *files]
    protect_inputs(outputs, [Path(name) for name in inputs if name and name != "sim"])
