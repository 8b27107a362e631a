"""Runs the commands of docs/walkthrough.md as they are printed."""

from __future__ import annotations

import re
import shlex
import subprocess
import sys
from concurrent.futures import Future, ThreadPoolExecutor, wait
from pathlib import Path

PAGE = Path(__file__).parents[1] / "docs/walkthrough.md"
_UGMM = f'ugmm() {{ exec {shlex.quote(sys.executable)} -m ugmm_ros.cli "$@"; }}\n'
_TIMEOUT_S = 300


def commands(page: Path) -> list[str]:
    script = "".join(re.findall(r"```sh\n(.*?)```", page.read_text(), re.DOTALL))
    return re.split(r"(?<!\\)\n", script.strip())


def follow(folder: Path) -> list[tuple[str, str]]:
    """Each command with what it printed. Those that play in real time run side by side."""
    runs: list[tuple[str, Future[str]]] = []
    with ThreadPoolExecutor() as pool:
        for command in commands(PAGE):
            if not (runs and all(c.startswith("ugmm live") for c in (command, runs[-1][0]))):
                wait([run for _, run in runs])
            runs.append((command, pool.submit(_run, command, folder)))
    return [(command, run.result()) for command, run in runs]


def _run(command: str, folder: Path) -> str:
    shell = ["sh", "-c", _UGMM + command]
    done = subprocess.run(shell, cwd=folder, capture_output=True, text=True, timeout=_TIMEOUT_S)
    if done.returncode:
        raise RuntimeError(f"{command}\n{done.stderr}")
    return done.stdout + done.stderr
