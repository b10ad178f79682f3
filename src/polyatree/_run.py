"""How long work runs: in parallel through joblib, with a progress bar, and stopping when interrupted."""

import copy
import multiprocessing
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any, TypeVar

import joblib
import numpy as np

from polyatree._checks import check_flag, make_rng
from polyatree._progress import ignore, show_progress
from polyatree._threads import in_parallel, in_team, stop_if_abandoned, use_threads
from polyatree._types import Seed

T = TypeVar("T")


@dataclass(frozen=True)
class RunContext:
    """A piece of work's random stream, its threads, and its part of the progress bar.

    Long loops call `advance` with the share of the run that they have just done.
    """

    rng: np.random.Generator
    n_jobs: int = 1
    advance: Callable[[float], None] = ignore

    def part(self, share: float) -> "RunContext":
        """The run for one stage that makes up `share` of this one."""
        return replace(self, advance=lambda done: self.advance(done * share))

    def map(self, function: Callable[..., T], items: Sequence[Any], *shared: Any) -> list[T]:
        """`function(*shared, item, run)` for each item, on the run's threads or the active joblib backend.

        Each item has a random stream of its own, so the results do not depend on where they run.
        Pass large data as `shared`: a Dask cluster then receives it once a worker.
        """
        work = list(zip(items, self.rng.spawn(len(items)), strict=True))
        share, task = self.part(1 / max(len(items), 1)), partial(function, *shared)
        # A Dask task that waits for other tasks can hold up the whole cluster.
        if self.n_jobs == 1 or len(items) < 2 or in_dask_task():
            return _map_on_threads(task, work, share)
        backend, _ = joblib.parallel.get_active_backend(prefer="threads")
        if hasattr(backend, "client"):
            return _map_on_cluster(backend.client, task, work, share)
        if type(backend) is joblib.parallel.ThreadingBackend:
            return _map_on_threads(task, work, share)
        results = joblib.Parallel(self.n_jobs)(joblib.delayed(_call)(*pair, task) for pair in work)
        self.advance(1)
        return results


def _map_on_threads(task: Callable[..., T], work: list[tuple[Any, Any]], share: RunContext) -> list[T]:
    """After Ctrl-C or an error, the other threads stop at their next `advance`."""

    def advance(done: float) -> None:
        stop_if_abandoned()
        share.advance(done)

    return in_parallel(lambda pair: task(pair[0], RunContext(pair[1], 1, advance)), work)


def _map_on_cluster(
    client: Any, task: Callable[..., T], work: list[tuple[Any, Any]], share: RunContext
) -> list[T]:
    """Use the backend's client directly: joblib would scatter the data, which is lost with a worker.

    As the result of a task, the data reach each worker once, and the scheduler can always make them again.
    """
    from distributed import as_completed

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        shared = client.submit(copy.copy, task, pure=False)
        futures = [client.submit(partial(_call, item, rng), shared, pure=False) for item, rng in work]
    for future in as_completed(futures):
        if future.status == "error":
            future.result()
        share.advance(1)
    return client.gather(futures)


def _call(item: Any, rng: np.random.Generator, task: Callable[..., T]) -> T:
    with use_threads(1):  # A forked worker inherits the run's pool, but none of its threads.
        return task(item, RunContext(rng))


def in_dask_task() -> bool:
    try:
        return sys.modules["distributed"].get_worker() is not None
    except (KeyError, ValueError):
        return False


def _default_n_jobs() -> int:
    """joblib's setting; or else one thread inside another parallel job, and every usable core outside."""
    if in_dask_task() or in_team():
        return 1
    backend, configured = joblib.parallel.get_active_backend()
    is_nested = bool(backend.nesting_level) or multiprocessing.parent_process() is not None
    return configured or (1 if is_nested else -1)


def _is_wrapping_a_result(frame: Any) -> bool:
    """Whether this is the Python that Numba runs to return an array or a named tuple from a kernel."""
    while frame is not None:
        module = str(frame.f_globals.get("__name__"))
        if frame.f_code.co_name == "_numba_unpickle" or module.startswith("namedtuple_"):
            return True
        frame = frame.f_back
    return False


@contextmanager
def clean_interrupts() -> Iterator[None]:
    """Hold Ctrl-C back until a kernel has returned: an exception while Numba wraps a result can crash it."""
    usual = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(usual):
        yield
        return

    def at_next_call(frame: Any, event: str, _: Any) -> None:
        if event in ("call", "c_call") and not _is_wrapping_a_result(frame):
            sys.setprofile(None)
            usual(signal.SIGINT, frame)

    def handle(number: int, frame: Any) -> None:
        if _is_wrapping_a_result(frame):
            sys.setprofile(at_next_call)
        else:
            usual(number, frame)

    signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)


@contextmanager
def start_threads(n_jobs: int | None) -> Iterator[int]:
    """Check `n_jobs`, and start its threads. On its own it is for steps too short to show progress."""
    if n_jobs is None:
        n_jobs = _default_n_jobs()
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise ValueError(f"n_jobs must be None, a number of threads, or -1 for every core, not {n_jobs!r}")
    with clean_interrupts(), use_threads(int(n_jobs if n_jobs > 0 else joblib.cpu_count() + 1 + n_jobs)):
        yield int(n_jobs)


@contextmanager
def start_run(
    title: str, random_state: Seed, n_jobs: int | None, progress: bool | None
) -> Iterator[RunContext]:
    """Check the options that every task has, and show a bar on standard error if `progress` asks for one."""
    with start_threads(n_jobs) as n_jobs:
        if progress is not None:
            check_flag("progress", progress)
        rng = make_rng(random_state)
        with show_progress(title, progress) as advance:
            yield RunContext(rng, n_jobs, advance)
