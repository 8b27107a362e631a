import itertools
import signal
import sys
from functools import partial

import pytest

from ugmm_ros.cli import config, main
from ugmm_ros.interrupts import ctrl_c_kept
from ugmm_ros.recordings.results.outputs import RECORD, Output

CTRL_C = partial(signal.raise_signal, signal.SIGINT)


class Finalized:
    def __init__(self, action):
        self.action = action

    def __del__(self):
        self.action()


@pytest.mark.parametrize("finalizers_after", [0, 3])
def test_ctrl_c_in_a_finalizer_stops_a_command(monkeypatch, capsys, finalizers_after):
    def run(args):
        doomed = [Finalized(list) for _ in range(finalizers_after)] + [Finalized(CTRL_C)]
        del doomed
        print("went on")
        return 0

    monkeypatch.setattr(config, "run", run)
    assert main(["config"]) == 130
    assert capsys.readouterr() == ("", "ugmm: interrupted\n")


def test_other_errors_in_finalizers_are_still_reported(monkeypatch):
    reported = []
    monkeypatch.setattr(sys, "unraisablehook", reported.append)
    with ctrl_c_kept():
        Finalized(partial(int, "x"))
    assert [dropped.exc_type for dropped in reported] == [ValueError]
    assert sys.unraisablehook == reported.append


@pytest.mark.parametrize(("name", "status"), [("SIGINT", 130), ("SIGTERM", 143)])
def test_a_signal_outlives_an_import_that_swallows_it(monkeypatch, capsys, tmp_path, name, status):
    (tmp_path / f"loading_{name}.py").write_text(
        f"import signal\ntry:\n    signal.raise_signal(signal.{name})\n"
        "except BaseException:\n    raise ImportError('as an extension module does')\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(config, "run", lambda _: print(__import__(f"loading_{name}")))
    assert main(["config"]) == status
    assert capsys.readouterr() == ("", "ugmm: interrupted\n")
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


def test_ctrl_c_at_any_call_of_a_write_leaves_no_scratch(tmp_path):
    def write(folder, calls):
        def count(frame, event, _):
            is_ours = frame.f_globals.get("__name__", "").startswith(("ugmm_ros", "contextlib"))
            if is_ours and next(counter) == calls:
                CTRL_C()

        counter = itertools.count()
        sys.settrace(count)
        try:
            with Output(folder, "test", ("a", "b")).writing() as scratch:
                (scratch / "a").write_text("a")
                (scratch / "b").write_text("b")
        finally:
            sys.settrace(None)

    for calls in itertools.count():
        folder = tmp_path / str(calls)
        try:
            with ctrl_c_kept():
                write(folder, calls)
            break
        except KeyboardInterrupt:
            assert {path.name for path in folder.glob("*")} in (set(), {"a", "b", RECORD})
    assert calls > 100
