"""Run many tasks, here or on a Dask cluster. One that fails or crashes spares the others."""

from __future__ import annotations

import logging
import multiprocessing
import os
import signal
import sys
from collections import deque
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from multiprocessing.connection import Connection, wait
from typing import Any, TypeVar

from ugmm_ros.cli.output import Failure, attempt, print_warning, progress_bar
from ugmm_ros.errors import InputError
from ugmm_ros.interrupts import stops_deferred

_T = TypeVar("_T")
_Finished = Generator[tuple[int, Any], None, None]  # index and result of each task, as it ends

CONNECT_TIMEOUT_S = 10
STOP_TIMEOUT_S = 2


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
    running: dict[Any, tuple[int, multiprocessing.Process]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < processes:
                index, task = waiting.popleft()
                receiver, sender = multiprocessing.Pipe(duplex=False)
                process = multiprocessing.Process(target=_work, args=(task, sender), daemon=True)
                with stops_deferred():  # started and noted in one step, so none is left running
                    process.start()
                    running[receiver] = index, process
                sender.close()
            for ready in wait(list(running)):
                index, process = running[ready]
                yield index, _collect(ready, process)
                del running[ready]
    finally:
        for _, process in running.values():
            process.terminate()
        for _, process in running.values():
            process.join(STOP_TIMEOUT_S)
            process.kill()


def _work(task: Callable[[], Any], sender: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # on Ctrl-C, the parent stops us
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # unwinding removes half-written files
    sender.send(attempt(task))


def _collect(receiver: Any, process: multiprocessing.Process) -> Any:
    try:
        with receiver:
            return receiver.recv()
    except (EOFError, OSError):
        process.join()
        return Failure(
            f"its process died with status {process.exitcode}; if memory ran out, use fewer --jobs"
        )
    finally:
        process.join()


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
