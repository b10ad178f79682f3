"""The first pass: how many rows each stratum has, which values occur, and a sample of the rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from polyatree._arrays import offsets
from polyatree._run import RunContext
from polyatree._types import Floats, Ints
from polyatree.columns.table import MAX_CATEGORIES, is_date, is_number
from polyatree.io.parts import Parts
from polyatree.io.provenance import record, recorded
from polyatree.io.stacking import stack_column, stack_tables

MAX_STRATA = 20_000
SAMPLE_ROWS, _SAMPLE_VALUES, _LEAST_ROWS = 250_000, 8_000_000, 10_000  # A search then takes seconds.
_FLOOR = 0.25  # However small, a stratum gets this much of an even share of the sample.
_RUN, _RUNS = 500, 100  # Of neighbouring rows, for the checks that a random sample would hide.
_PROBE, _FEW = 2000, 200  # A column of numbers is listed in full if so many rows show only so few values.

Labels = dict[str, Any]  # A Series for groups, samples and blocks, and a frame for covariates, if given.


class Part(NamedTuple):
    frame: pd.DataFrame
    labels: Labels

    def take(self, rows: Ints) -> "Part":
        def some(table: Any) -> Any:
            return table.iloc[rows].reset_index(drop=True)

        frame = record(some(self.frame), **recorded(self.frame))
        return Part(frame, {role: some(labels) for role, labels in self.labels.items()})

    @classmethod
    def stack(cls, parts: Sequence["Part"], names: Sequence[str]) -> "Part":
        labels = {
            role: pd.concat([part.labels[role] for part in parts], ignore_index=True)
            for role in parts[0].labels
        }
        return cls(stack_tables([part.frame for part in parts], names), labels)

    def keys(self) -> list[pd.Series]:
        """The labels that are constant in a stratum."""
        found = [self.labels[role] for role in ("groups", "samples", "blocks") if role in self.labels]
        if "samples" in self.labels and "covariates" in self.labels:
            found += [column for _, column in self.labels["covariates"].items()]
        return found

    def strata(self) -> tuple[Ints, Ints]:
        """Each row's stratum, numbered in the labels' order, and each stratum's rows."""
        stratum: Ints = np.zeros(len(self.frame), np.int64)
        for key in self.keys():
            codes, labels = pd.factorize(key, sort=True)
            if len(labels) > 1 or (codes < 0).any():
                stratum = pd.factorize(stratum * (len(labels) + 1) + codes, sort=True)[0]
        counts = np.bincount(stratum)
        if len(counts) > MAX_STRATA:
            most = max(self.keys(), key=pd.Series.nunique)
            raise ValueError(
                f"{most.name!r} has {most.nunique():,} distinct values, but data that are read in parts can "
                f"have only {MAX_STRATA:,} combinations of group, sample and block; round it, "
                "or read the data whole (--no-stream, or X.compute())"
            )
        return stratum.astype(np.int32), counts


class Drawn(NamedTuple):
    """Some rows, with each one's stratum."""

    rows: Part
    stratum: Ints


@dataclass(frozen=True, eq=False)
class Survey:
    parts: Parts  # Each one's content is a `Part`.
    firsts: Part  # Each stratum's first row,
    first_rows: Ints  # its number among all the rows,
    counts: Ints  # and the stratum's size.
    places: list[tuple[Ints, Ints]]  # By part: its strata's numbers, and their rows there.
    values: dict[str, pd.Series]  # By column: every label, the extremes, and a missing value if there is one.
    sample: Drawn
    runs: Drawn  # Stretches of neighbouring rows.

    @property
    def is_whole(self) -> bool:
        """Whether the sample is all the rows, in their order."""
        return len(self.sample.stratum) == self.counts.sum()

    @property
    def n_values(self) -> int:
        """In the columns, and two a row for the labels."""
        return int(self.counts.sum()) * (len(self.values) + 2)

    def overview(self) -> Part:
        """Rows that show what the columns are: stretches of neighbours, and one of each stratum."""
        return self.sample.rows if self.is_whole else Part.stack([self.runs.rows, self.firsts], ["", ""])


class _Glimpse(NamedTuple):
    """What one part gives. Its strata have numbers of their own."""

    counts: Ints
    first_rows: Ints
    rates: Floats  # (strata,) A row is kept if its ticket is lower.
    tickets: Floats  # A uniform value for each kept row.
    kept: Drawn
    runs: Drawn
    firsts: Part
    values: dict[str, pd.Series]


def take_survey(parts: Parts, run: RunContext) -> Survey:
    seed = int(run.rng.integers(2**63))
    survey = _survey(parts, seed, run)
    sizes = np.array([counts.sum() for _, counts in survey.places])
    wanted = _sample_size(SAMPLE_ROWS, survey.firsts.frame.shape[1])
    if not survey.is_whole and (sizes.sum() <= wanted or len(survey.sample.stratum) < wanted / 2):
        return _survey(parts.with_shares(sizes / sizes.sum()), seed, run.part(0))  # They were very unequal.
    return survey


def _sample_size(most: int, n_columns: int) -> int:
    return min(most, max(_SAMPLE_VALUES // n_columns, _LEAST_ROWS))


def _rates(counts: Ints, size: float) -> Floats:
    """Each stratum's chance of being in a sample of about that size."""
    return np.minimum(np.maximum(size / max(counts.sum(), 1), _FLOOR * size / len(counts) / counts), 1)


def _survey(parts: Parts, seed: int, run: RunContext) -> Survey:
    found: list[_Glimpse | None] = []
    values: dict[str, tuple[pd.Series, str]] = {}

    def take(glimpse: _Glimpse | None) -> None:
        for name, own in () if glimpse is None else glimpse.values.items():
            values[name] = _merged(values.get(name), own, parts.names[len(found)])
        found.append(glimpse and glimpse._replace(values={}))

    parts.visit(partial(_glimpse, seed, SAMPLE_ROWS, parts.shares), take, run)
    filled = {parts.names[i]: glimpse for i, glimpse in enumerate(found) if glimpse is not None}
    if not filled:
        raise ValueError("X has no rows")
    names, glimpses = list(filled), list(filled.values())
    firsts = Part.stack([each.firsts for each in glimpses], names)
    stratum = firsts.strata()[0]
    numbers = np.split(stratum, offsets([len(each.counts) for each in glimpses])[1:-1])
    counts = np.bincount(stratum, np.concatenate([each.counts for each in glimpses])).astype(int)
    starts = offsets([each.counts.sum() for each in glimpses])
    first_rows = np.concatenate(
        [start + each.first_rows for start, each in zip(starts, glimpses, strict=False)]
    )
    earliest = np.unique(stratum, return_index=True)[1]

    def stacked(drawn: list[Drawn]) -> Drawn:
        strata = [own[each.stratum] for own, each in zip(numbers, drawn, strict=True)]
        return Drawn(Part.stack([each.rows for each in drawn], names), np.concatenate(strata))

    rates = _rates(counts, _sample_size(SAMPLE_ROWS, firsts.frame.shape[1]))
    np.minimum.at(rates, stratum, np.concatenate([each.rates for each in glimpses]))
    kept = stacked([each.kept for each in glimpses])
    rows = _chosen(np.concatenate([each.tickets for each in glimpses]), kept.stratum, rates)
    places = dict(zip(names, zip(numbers, (each.counts for each in glimpses), strict=True), strict=True))
    return Survey(
        parts=parts,
        firsts=firsts.take(earliest),
        first_rows=first_rows[earliest],
        counts=counts,
        places=[places.get(name, (np.empty(0, int), np.empty(0, int))) for name in parts.names],
        values={name: own for name, (own, _) in values.items()},
        sample=Drawn(kept.rows.take(rows), kept.stratum[rows]),
        runs=stacked([each.runs for each in glimpses]),
    )


def _chosen(tickets: Floats, stratum: Ints, rates: Floats) -> Ints:
    """The rows whose tickets are under their strata's rates, and the lowest of each stratum in any case."""
    lowest = np.ones(len(rates))
    np.minimum.at(lowest, stratum, tickets)
    return np.flatnonzero(tickets <= np.maximum(rates, lowest)[stratum])


def _glimpse(seed: int, most: int, shares: Sequence[float], number: int, part: Part) -> _Glimpse | None:
    n_rows, n_columns = part.frame.shape
    if not n_rows:
        return None
    stratum, counts = part.strata()
    rates = _rates(counts, _sample_size(most, n_columns) * (shares[number] + 1 / len(shares)))
    own = np.random.default_rng([seed, number]).random(n_rows)
    kept = _chosen(own, stratum, rates)
    first_rows = np.full(len(counts), n_rows)
    np.minimum.at(first_rows, stratum, np.arange(n_rows))
    n_runs = (number + 1) * _RUNS // len(shares) - number * _RUNS // len(shares)
    starts = np.linspace(0, n_rows, n_runs, endpoint=False).astype(int)
    runs = np.unique(np.minimum(starts[:, None] + np.arange(_RUN), n_rows - 1))
    return _Glimpse(
        counts=counts,
        first_rows=first_rows,
        rates=rates,
        tickets=own[kept],
        kept=Drawn(part.take(kept), stratum[kept]),
        runs=Drawn(part.take(runs), stratum[runs]),
        firsts=part.take(first_rows),
        values={str(name): _telling_values(column) for name, column in part.frame.items()},
    )


def _telling_values(column: pd.Series) -> pd.Series:
    """What a scale must know of a column, and a sample might miss."""
    is_ordered = is_number(column) or is_date(column)
    if not is_ordered or column.iloc[:: len(column) // _PROBE + 1].nunique() <= _FEW:
        distinct = column.drop_duplicates()
        if not is_ordered or len(distinct) <= _PROBE:
            return distinct.iloc[: MAX_CATEGORIES + 2]
    is_missing = column.isna().to_numpy()
    return column.iloc[[column.argmin(), column.argmax(), *np.flatnonzero(is_missing)[:1]]]


def _merged(earlier: tuple[pd.Series, str] | None, own: pd.Series, name: str) -> tuple[pd.Series, str]:
    """The values so far, and the first part that had any, which an error about their type names."""
    if earlier is None:
        return own, name
    both = stack_column([earlier[0], own], [None, None], [earlier[1], name]).drop_duplicates()
    if len(both) > MAX_CATEGORIES + 2:
        is_ordered = is_number(both) or is_date(both)
        both = _telling_values(both) if is_ordered else both.iloc[: MAX_CATEGORIES + 2]
    return both, earlier[1] if earlier[0].notna().any() else name
