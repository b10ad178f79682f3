"""The threads of a run, on which any step can share out its pieces.

Pieces never depend on the number of threads, so neither do results. In a piece, write a long product with a
small result as `np.dot`: `@` keeps the GIL unless its result is large.
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

from threadpoolctl import ThreadpoolController  # type: ignore[import-untyped]

T = TypeVar("T")


class _Team(NamedTuple):
    pool: ThreadPoolExecutor
    size: int
    owner: int  # The thread that started the run. It only waits, so it hears Ctrl-C at once.


_team: ContextVar[_Team | None] = ContextVar("team", default=None)
_stops: ContextVar[tuple[threading.Event, ...]] = ContextVar("stops", default=())  # Of each stage above.


class _OneBlasThread:
    """Holds BLAS to one thread while any run lasts. Its idle threads spin, and take the cores from ours."""

    def __init__(self) -> None:
        self._lock, self._n_runs = threading.Lock(), 0

    @cached_property
    def _libraries(self) -> Any:
        return ThreadpoolController().select(user_api="blas")

    def __enter__(self) -> None:
        with self._lock:
            if not self._n_runs:
                self._limit = self._libraries.limit(limits=1)
            self._n_runs += 1

    def __exit__(self, *_: Any) -> None:
        with self._lock:
            self._n_runs -= 1
            if not self._n_runs:
                self._limit.restore_original_limits()


_one_blas_thread = _OneBlasThread()


@contextmanager
def use_threads(n_threads: int) -> Iterator[None]:
    """Give `in_parallel` so many threads."""
    team = None
    if n_threads > 1:
        pool = ThreadPoolExecutor(n_threads, "polyatree")
        team = _Team(pool, n_threads, threading.get_ident())
    token = _team.set(team)
    try:
        with _one_blas_thread:
            yield
    finally:
        _team.reset(token)
        if team:
            team.pool.shutdown(wait=False, cancel_futures=True)


def in_team() -> bool:
    """Whether this is one of a run's threads."""
    team = _team.get()
    return team is not None and team.owner != threading.get_ident()


def stop_if_abandoned() -> None:
    """In a piece of work: give up if another piece has failed, or if its caller was interrupted."""
    if any(stop.is_set() for stop in _stops.get()):
        raise InterruptedError


def in_parallel(function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    """`function(item)` for each item. If several fail, the first one's error is raised.

    A piece may call `in_parallel` too. Its thread then does that work, with the help of any that are idle.
    """
    team, items = _team.get(), list(items)
    if team is None or len(items) < 2:
        return list(map(function, items))
    waiting, results = enumerate(items), dict[int, T]()
    errors, stop = dict[int, BaseException](), threading.Event()

    def work() -> None:
        _stops.set((*_stops.get(), stop))
        while not errors and (taken := next(waiting, None)):
            number, item = taken
            try:
                stop_if_abandoned()
                results[number] = function(item)
            except BaseException as error:
                errors[number] = error
                stop.set()

    joins_in = in_team()
    n_helpers = min(team.size, len(items)) - joins_in
    try:
        helpers = [team.pool.submit(copy_context().run, work) for _ in range(n_helpers)]
        if joins_in:
            copy_context().run(work)
            helpers = [helper for helper in helpers if not helper.cancel()]
        for helper in helpers:
            helper.result()
    finally:
        stop.set()
    if errors:  # A piece that was told to stop is no cause.
        raise errors[min(errors, key=lambda i: (isinstance(errors[i], InterruptedError), i))]
    return [results[number] for number in range(len(items))]


def at_once(*steps: Callable[[], Any]) -> list[Any]:
    """The results of steps that neither need each other nor share a random stream. Put the longest first."""
    return in_parallel(lambda step: step(), steps)


def spans(length: int, size: int, start: int = 0) -> list[slice]:
    """Equal slices of at most `size`, which cover a `length` from `start`. There is always one."""
    n = max(-(-length // size), 1)
    return [slice(start + i * length // n, start + (i + 1) * length // n) for i in range(n)]
