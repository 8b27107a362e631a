"""Run many tasks, here or on a Dask cluster. One that fails or crashes spares the others."""

from __future__ import annotations

import logging
import multiprocessing
import os
import signal
import sys
import time
from collections import deque
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any, TypeVar

from ugmm_ros.cli.output import Failure, attempt, print_warning, progress_bar
from ugmm_ros.errors import InputError
from ugmm_ros.interrupts import remove_scratch, scratch_listeners, stops_deferred

_T = TypeVar("_T")
_Finished = Generator[tuple[int, Any], None, None]  # index and result of each task, as it ends

CONNECT_TIMEOUT_S = 10
STOP_TIMEOUT_S = 30  # it only ever waits for files to change places


def run_tasks(
    tasks: Sequence[Callable[[], _T] | Failure],
    processes: int | None = None,
    scheduler: str | None = None,
) -> list[_T | Failure]:
    """The results in the order of `tasks`. By default, there is one process for each core."""
    results: dict[int, Any] = dict(enumerate(tasks))  # a `Failure` is its own result
    runnable = {index: task for index, task in results.items() if not isinstance(task, Failure)}
    if scheduler:
        finished = _run_on_cluster(runnable, scheduler)
    else:
        finished = _run_in_processes(runnable, processes or _usable_cores())
    with closing(finished), progress_bar(f"{len(runnable)} runs") as progress:
        for done, (index, result) in enumerate(finished, 1):
            results[index] = result
            progress(done / len(runnable))
    return list(results.values())


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def _run_in_processes(tasks: dict[int, Callable[[], Any]], processes: int) -> _Finished:
    """One process for each task: in a pool, a process that dies takes all tasks with it."""
    waiting = deque(tasks.items())
    running: dict[Any, _Worker] = {}
    try:
        while waiting or running:
            while waiting and len(running) < processes:
                with stops_deferred():  # started and noted in one step, so none is left running
                    worker = _Worker(*waiting.popleft())
                    running[worker.receiver] = worker
            for ready in wait(list(running)):
                with stops_deferred():  # half a message would spoil all that follow
                    if running[ready].receive():
                        continue
                    (worker := running.pop(ready)).stop()
                yield worker.index, worker.result
    finally:
        with stops_deferred():
            for worker in running.values():
                worker.stop()


class _Worker:
    """A process with one task. It may die at any moment, so we remove its scratch files."""

    def __init__(self, index: int, task: Callable[[], Any]) -> None:
        self.index, self._scratch, self._results = index, list[Path](), list[Any]()
        self.receiver, sender = multiprocessing.Pipe(duplex=False)
        self._process = multiprocessing.Process(target=_work, args=(task, sender), daemon=True)
        with sender:
            self._process.start()

    @property
    def result(self) -> Any:
        status = self._process.exitcode
        died = f"its process died with status {status}; if memory ran out, use fewer --jobs"
        return self._results[0] if self._results else Failure(died)

    def receive(self) -> bool:
        """Take one message. False once the process has closed its end."""
        try:
            is_result, content = self.receiver.recv()
        except (EOFError, OSError):
            return False
        (self._results if is_result else self._scratch).append(content)
        return True

    def stop(self) -> None:
        """It is asked again and again, since a process that has only just started is deaf."""
        deadline = time.monotonic() + STOP_TIMEOUT_S
        while self._process.is_alive():
            (self._process.terminate if time.monotonic() < deadline else self._process.kill)()
            self._process.join(0.1)
        with self.receiver:
            while self.receiver.poll() and self.receive():
                pass
        remove_scratch(self._scratch)


def _work(task: Callable[[], Any], sender: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # on Ctrl-C, the parent stops us
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # at once, unless files are changing places
    scratch_listeners.append(lambda path: sender.send((False, path.absolute())))
    sender.send((True, attempt(task)))


def _run_on_cluster(tasks: dict[int, Callable[[], Any]], address: str) -> _Finished:
    try:
        from distributed import Client
        from distributed.comm import get_address_host_port
    except ImportError:
        raise InputError("--scheduler needs Dask; run `pip install distributed`") from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # we report failures ourselves
    try:
        get_address_host_port(address)  # a `Client` that fails on a malformed one hangs at exit
        client = Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler at {address} ({error}); give the address that it printed"
        ) from None
    with client:
        if not client.nthreads():
            print_warning(f"{address} has no workers yet; waiting for `dask worker {address}`")
        yield from _submit(client, tasks)


def _submit(client: Any, tasks: dict[int, Callable[[], Any]]) -> _Finished:
    """Dask blames a worker's death on every task that it held, so those get a try alone."""
    from distributed import KilledWorker, as_completed

    futures = {client.submit(attempt, task, pure=False): index for index, task in tasks.items()}
    blamed = []
    for future in as_completed(futures, loop=client.loop):
        index = futures.pop(future)
        try:
            yield index, future.result()
        except KilledWorker:
            blamed.append(index)
        except Exception as error:
            yield index, Failure(f"the cluster could not run it ({type(error).__name__}: {error})")
        future.release()
    for index in blamed:
        if len(tasks) > 1:
            yield from _submit(client, {index: tasks[index]})
        else:
            yield index, Failure("each worker that tried it died; see their logs and memory limit")
