import multiprocessing
import os
import signal
import time
from functools import partial

import pytest

from ugmm_ros.cli.workers import Failure, run_tasks
from ugmm_ros.recordings.results.outputs import Output


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def meet(path, mode):
    """Returns only if both ends of the named pipe are opened at the same time."""
    signal.alarm(20)
    with open(path, mode) as pipe:
        return pipe.read() if mode == "r" else pipe.write("hello")


def test_results_keep_their_order_whatever_fails():
    tasks = [partial(pow, 2, 3), die, partial(int, "x"), Failure("known"), partial(bytes, 1 << 20)]
    eight, died, raised, known, large = run_tasks(tasks, processes=2)
    assert (eight, known, len(large)) == (8, Failure("known"), 1 << 20)
    assert "died with status -9" in died.message
    assert "ValueError" in raised.message


def write_until(folder, stop):
    with Output(folder, "test", ("a",)).writing() as scratch:
        (scratch / "a").write_text("half")
        stop()


def interrupt_the_parent():
    os.kill(os.getppid(), signal.SIGINT)
    time.sleep(60)


def test_a_worker_that_is_killed_leaves_no_scratch(tmp_path):
    (died,) = run_tasks([partial(write_until, tmp_path, die)])
    assert "died with status -9" in died.message and not list(tmp_path.iterdir())


def test_ctrl_c_stops_a_worker_that_is_writing_and_leaves_no_scratch(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        run_tasks([partial(write_until, tmp_path, interrupt_the_parent)])
    assert not list(tmp_path.iterdir()) and not multiprocessing.active_children()


def test_tasks_run_at_the_same_time(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    assert run_tasks([partial(meet, pipe, "r"), partial(meet, pipe, "w")], 2) == ["hello", 5]


def test_a_task_that_kills_dask_workers_fails_alone():
    distributed = pytest.importorskip("distributed")
    tasks = [partial(os._exit, 1), *[partial(pow, 2, power) for power in range(4)]]
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"allowed_failures": 0},
    ) as cluster:
        killer, *others = run_tasks(tasks, scheduler=cluster.scheduler_address)
    assert "died" in killer.message and others == [1, 2, 4, 8]
