"""How many threads work runs on, and how it stops."""

import subprocess
import sys
import threading
import time

import joblib
import numba
import pytest

from polyatree import _progress
from polyatree._run import start_run
from polyatree._threads import in_parallel


def threads(n_jobs=None):
    with start_run("", 0, n_jobs, False) as run:
        return run.n_jobs


def test_the_default_is_every_core_or_joblibs_setting():
    assert threads() == -1
    for n_jobs in (1, 3):
        with joblib.parallel_config(n_jobs=n_jobs):
            assert (threads(), threads(2)) == (n_jobs, 2)


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_inside_another_parallel_job_the_default_is_one_thread(backend):
    with joblib.parallel_config(backend=backend, n_jobs=2):
        assert joblib.Parallel()(joblib.delayed(threads)(n) for n in (None, 3)) == [1, 3]


def test_a_job_that_is_not_parallel_leaves_every_core():
    assert joblib.Parallel(1)(joblib.delayed(threads)() for _ in range(2)) == [-1, -1]


def test_pieces_of_work_share_threads_and_memory():
    both = threading.Barrier(2, timeout=60)
    with start_run("", 0, 2, False) as run:
        assert sorted(run.map(lambda *_: both.wait(), [0, 1])) == [0, 1]
        assert run.map(lambda *_: threads(), [0, 1]) == [1, 1]


def test_an_error_in_one_thread_stops_the_others():
    stopped = []

    def work(item, run):
        if item == 0:
            time.sleep(0.2)
            raise KeyError("first")
        try:
            for _ in range(2000):
                time.sleep(0.01)
                run.advance(0)
        except InterruptedError:
            stopped.append(item)

    with pytest.raises(KeyError, match="first"), start_run("", 0, 2, False) as run:
        run.map(work, [0, 1])
    for _ in range(1000):
        time.sleep(0 if stopped else 0.01)
    assert stopped == [1]


def test_an_error_that_is_caught_stops_only_its_own_stage():
    def work(item, run):
        with pytest.raises(ZeroDivisionError):
            in_parallel(lambda divisor: 1 / divisor, [1, 0, 2])
        run.advance(1)
        return in_parallel(abs, [item, -item])

    with start_run("", 0, 2, False) as run:
        assert run.map(work, [1, 2, 3]) == [[1, 1], [2, 2], [3, 3]]


@pytest.fixture
def clock(monkeypatch):
    """A clock that the test moves, and a compiler's timer that has not yet spoken."""
    now = [0.0]
    monkeypatch.setattr(_progress, "monotonic", lambda: now[0])
    monkeypatch.setattr(_progress, "_compiling", _progress._Compiling())
    return now


def compile_for(seconds, clock):
    _progress._compiling.on_start(None)
    clock[0] += seconds
    _progress._compiling.on_end(None)


def test_progress_gives_the_time_left_without_counting_the_compiler(clock, capsys):
    with start_run("Fitting", 0, 1, True) as run:
        compile_for(30, clock)
        for seconds, share in ((1, 0.01), (59, 0.19), (20, 0.6)):
            clock[0] += seconds
            run.advance(share)
        compile_for(30, clock)
    first, *lines = capsys.readouterr().err.splitlines()
    assert "happens once" in first
    assert lines == ["Fitting: 1%", "Fitting: 20%, about 4 min left", "Fitting: 80%, about 20 s left"]


@pytest.mark.parametrize(
    ("progress", "is_terminal", "says"), [(None, True, True), (None, False, False), (False, True, False)]
)
def test_compiling_is_announced_only_to_someone_watching(
    clock, capsys, monkeypatch, progress, is_terminal, says
):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    with start_run("", 0, 1, progress):
        compile_for(2, clock)
    assert ("compiling" in capsys.readouterr().err) == says


def test_the_compiler_is_timed():
    before = _progress._compiling.seconds
    assert numba.njit(lambda: 1)() == 1
    assert _progress._compiling.seconds > before


INTERRUPTED = """
import signal, threading, numpy as np
from polyatree._run import start_run
from polyatree.engines.lattice import Layer, _merge_pairs

signal.signal(signal.SIGINT, signal.default_int_handler)
arguments = Layer(np.array([0, 10**6]), np.arange(10**6), np.ones((10**6, 1))), np.zeros(1, np.int32)
_merge_pairs(*arguments)
for _ in range(10):
    try:
        with start_run("", 0, 1, False):
            threading.Timer(0.02, signal.raise_signal, [signal.SIGINT]).start()
            while True:
                _merge_pairs(*arguments)
    except KeyboardInterrupt:
        print(signal.getsignal(signal.SIGINT) is signal.default_int_handler)
"""


def test_ctrl_c_inside_a_kernel_that_returns_arrays_is_a_keyboard_interrupt():
    done = subprocess.run([sys.executable, "-c", INTERRUPTED], capture_output=True, text=True, timeout=120)
    assert done.stdout.split() == ["True"] * 10, done.stderr
