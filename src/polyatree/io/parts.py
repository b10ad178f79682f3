"""Data that are read a part at a time: the files of a study, or the partitions of a Dask DataFrame."""

import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import joblib
import pandas as pd

from polyatree._run import RunContext, in_dask_task
from polyatree._threads import use_threads
from polyatree.io._source import held_warnings, naming

Work = Callable[[int, Any], Any]  # Of a part's number and its content.


@dataclass(frozen=True)
class Parts:
    """Dask runs the work beside each part, on the current cluster or else on threads."""

    names: Sequence[str]
    shares: Sequence[float]  # Of the rows, as far as can be told without reading.
    tasks: Callable[[Work], list[Any]]  # One Delayed a part, whose value has the result as its one item.
    at_once: int = sys.maxsize  # The most that one machine should hold in memory.
    steps: tuple[Callable[[Any], Any], ...] = ()
    said: set[str] = field(default_factory=set)  # Warnings, which every pass would repeat.

    @classmethod
    def of_readers(cls, readers: Sequence[Callable[[], Any]], **fields: Any) -> "Parts":
        return cls(tasks=partial(_reading_tasks, readers), **fields)

    @classmethod
    def of_dask(cls, frame: Any) -> "Parts":
        frame = frame.optimize(fuse=False)  # Optimising can merge partitions, so it comes before numbering.
        n = frame.npartitions
        return cls([f"partition {i}" for i in range(n)], [1 / n] * n, partial(_partition_tasks, frame))

    def through(self, step: Callable[[Any], Any]) -> "Parts":
        """The same parts, with `step` applied to each one's content."""
        return replace(self, steps=(*self.steps, step))

    def with_shares(self, shares: Any) -> "Parts":
        return replace(self, shares=list(shares))

    def holding(self, contents: Sequence[Any]) -> "Parts":
        """The same parts, with `contents` that are already in memory."""
        readers = [partial(as_it_is, *each) for each in enumerate(contents)]
        return replace(self, tasks=partial(_reading_tasks, readers), steps=())

    @property
    def is_local(self) -> bool:
        return _client() is None

    def visit(self, work: Work, take: Callable[[Any], None], run: RunContext) -> None:
        """Call `take` here with each part's result, in order. Results never pass between workers."""
        tasks = self.tasks(partial(_attempt, work, self.steps, self.names))

        def receive(number: int, outcome: Any, _: None = None) -> None:
            [(result, messages)] = outcome
            for message in messages:
                if message not in self.said:
                    self.said.add(message)
                    warnings.warn(message, stacklevel=2)
            take(result)
            run.advance(self.shares[number])

        if (client := _client()) is None:
            _on_threads(tasks, receive, min(joblib.effective_n_jobs(run.n_jobs), self.at_once))
        else:
            _on_cluster(client, tasks, receive)

    def gather(self, work: Work, run: RunContext) -> list[Any]:
        results: list[Any] = []
        self.visit(work, results.append, run)
        return results


def as_it_is(_: int, content: Any) -> Any:
    return content


def is_dask(data: Any) -> bool:
    """Whether it is a Dask DataFrame or Series."""
    return hasattr(data, "__dask_graph__") and hasattr(data, "map_partitions") and hasattr(data, "index")


def _attempt(
    work: Work,
    steps: Sequence[Callable[[Any], Any]],
    names: Sequence[str],
    number: int,
    read: Callable[[], Any],
) -> list[tuple[Any, list[str]]]:
    with held_warnings() as messages:
        content = read()
        with naming(names[number]):
            for step in steps:
                content = step(content)
            return [(work(number, content), messages)]


def _reading_tasks(readers: Sequence[Callable[[], Any]], attempt: Work) -> list[Any]:
    from dask import delayed

    return [delayed(partial(attempt, i, read), pure=False)() for i, read in enumerate(readers)]


def _partition_tasks(frame: Any, attempt: Work) -> list[Any]:
    """Dask fuses this work with the making of each partition, which therefore never moves."""

    def of_partition(partition: Any, partition_info: Any = None) -> pd.Series:
        return pd.Series(attempt(partition_info["number"], lambda: partition), dtype=object)

    results = frame.map_partitions(
        of_partition, meta=(None, object), enforce_metadata=False, clear_divisions=True
    )
    return list(results.to_delayed())


def _client() -> Any:
    """The cluster that Dask would use, unless this is itself one of its tasks."""
    if "distributed" not in sys.modules:
        return None
    from dask.base import get_scheduler

    client = getattr(get_scheduler(), "__self__", None)
    return client if isinstance(client, sys.modules["distributed"].Client) and not in_dask_task() else None


def _on_threads(tasks: list[Any], receive: Callable[..., None], n_threads: int) -> None:
    from dask import delayed

    last: Any = None
    for number, task in enumerate(tasks):
        last = delayed(receive, pure=False)(number, task, last)
    with use_threads(1):  # Dask's threads take the place of the run's.
        last.compute(scheduler="threads" if n_threads > 1 else "synchronous", num_workers=n_threads)


def _on_cluster(client: Any, tasks: list[Any], receive: Callable[..., None]) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        futures = client.compute(tasks)
    try:
        for number, future in enumerate(futures):
            receive(number, future.result())
            future.release()
    finally:
        client.cancel(futures)
