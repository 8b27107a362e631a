"""Prints the figures of docs/benchmarks.md. Name some parts to run only those.

The trials take a first seed and a count, as in trials:200:300.
"""

import argparse
import os
from importlib import import_module

PARTS = {
    "flights": "accuracy:flights",
    "ablation": "accuracy:ablation",
    "next-flight": "accuracy:next_flight",
    "rooms": "accuracy:rooms",
    "long": "accuracy:long_flights",
    "ranging": "accuracy:ranging",
    "field": "cases:field",
    "elsewhere": "cases:elsewhere",
    "mishaps": "cases:mishaps",
    "reported": "cases:reported",
    "trials": "cases:trials",
    "trials-by-method": "cases:trials_by_method",
    "fault-schedules": "cases:fault_schedules",
    "survey": "survey:main",
    "plan-trials": "plan:trials",
    "plan-layouts": "plan:layouts",
    "plan-cost": "plan:cost",
    "inertial": "accuracy:inertial",
    "logs": "accuracy:logs",
    "paper": "paper:problems",
    "map": "paper:whole_map",
    "paired": "paired:main",
    "sweep": "paper:sweep",
    "process": "speed:whole_process",
    "fit": "speed:fit",
    "scaling": "speed:scaling",
    "decks": "aids:decks",
    "aids": "aids:simulated",
    "hall": "hall:main",
    "endurance": "endurance:main",
    "node": "node:main",
    "node-field": "node_field:main",
    "closed-loop": "closed_loop:sound",
    "closed-loop-less": "closed_loop:with_less",
    "closed-loop-floor": "closed_loop:from_the_floor",
    "closed-loop-faults": "closed_loop:faulty",
    "gate": "gate:main",
    "live": "live:agreement",
    "live-latency": "live:latency",
    "live-memory": "live:memory",
}

if __name__ == "__main__":
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
    parser = argparse.ArgumentParser(prog="make bench ARGS=", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parts = [part.split(":") for part in parser.parse_args().parts or PARTS]
    if unknown := {name for name, *_ in parts} - set(PARTS):
        parser.error(f"no part {unknown.pop()}; choose from {', '.join(PARTS)}")
    for name, *numbers in parts:
        module, function = PARTS[name].split(":")
        getattr(import_module(f"benchmarks.{module}"), function)(*map(int, numbers))
