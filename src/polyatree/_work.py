"""How long work runs: in parallel through joblib, with a progress bar, and stopping when interrupted."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, TypeVar

import joblib
import numpy as np
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from polyatree._checks import check_flag, make_rng
from polyatree._types import Seed

T = TypeVar("T")


def _ignore(share: float) -> None:
    pass


@dataclass(frozen=True)
class Job:
    """A piece of work's random stream, its threads, and its part of the progress bar.

    Long loops call `advance` with the share of the job that they have just done.
    """

    rng: np.random.Generator
    n_jobs: int = 1
    advance: Callable[[float], None] = _ignore

    def part(self, share: float) -> "Job":
        """The job for one stage that makes up `share` of this one."""
        return replace(self, advance=lambda done: self.advance(done * share))

    def map(self, function: Callable[..., T], items: Sequence[Any], *shared: Any) -> list[T]:
        """`function(*shared, item, job)` for each item, on threads or on the active joblib backend.

        Each item has a random stream of its own, so the results do not depend on where they run.
        Pass large data as `shared`: a Dask cluster then receives it once a worker.
        """
        streams = self.rng.spawn(len(items))
        share = 1 / max(len(items), 1)
        backend, _ = joblib.parallel.get_active_backend(prefer="threads")
        local = getattr(backend, "uses_threads", False)
        if self.n_jobs == 1 or len(items) < 2:
            jobs = [replace(self.part(share), rng=stream) for stream in streams]
            return [function(*shared, item, job) for item, job in zip(items, jobs, strict=True)]

        abandoned = threading.Event()

        def advance(done: float) -> None:
            if abandoned.is_set():
                raise InterruptedError
            self.advance(done * share)

        parcel = _Parcel(function, shared)
        calls = (
            joblib.delayed(_Parcel.run)(parcel, item, Job(stream, 1, advance if local else _ignore))
            for item, stream in zip(items, streams, strict=True)
        )
        try:
            results = joblib.Parallel(self.n_jobs, prefer="threads")(calls)
        finally:
            abandoned.set()  # After Ctrl-C or an error, the other threads stop at their next `advance`.
        self.advance(0 if local else 1)
        return results


@dataclass(eq=False)
class _Parcel:
    """What every call of a `map` has in common, as one object that a backend can send once."""

    function: Callable[..., Any]
    shared: tuple[Any, ...]

    def run(self, item: Any, job: Job) -> Any:
        return self.function(*self.shared, item, job)


@contextmanager
def start_job(title: str, random_state: Seed, n_jobs: int | None, progress: bool | None) -> Iterator[Job]:
    """Check the options that every task has, and show a bar on standard error if `progress` asks for one."""
    if n_jobs is None:
        n_jobs = joblib.parallel.get_active_backend(prefer="threads")[1] or -1
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise ValueError(f"n_jobs must be None, a number of threads, or -1 for every core, not {n_jobs!r}")
    if progress is not None:
        check_flag("progress", progress)
    job = Job(make_rng(random_state), int(n_jobs))
    if not progress:
        yield job
        return
    columns = TextColumn(title), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(title, total=1)
        yield replace(job, advance=lambda done: bar.advance(task, done))
