"""`compare`: checking the input, choosing the method, and running it."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from polyatree._checks import check_choice, check_count, check_kind, check_number
from polyatree._run import start_run
from polyatree._types import Ints, Seed
from polyatree.columns.annotated import unpack
from polyatree.columns.bounds import OPEN, Span, column_bounds
from polyatree.columns.constants import is_constant, warn_set_aside
from polyatree.columns.cube import column_numbers
from polyatree.columns.fitted import FittedColumns
from polyatree.columns.table import as_table
from polyatree.engines.base import Engine
from polyatree.engines.branching import Branching
from polyatree.engines.exact import Exact
from polyatree.engines.forest import Forest
from polyatree.engines.partition import Partition
from polyatree.engines.smc import SMC
from polyatree.io.provenance import provenance_of
from polyatree.methods.designs.strata import Strata
from polyatree.models.scanning import ScanningTree
from polyatree.tasks.compare.design import Adjustment, read_design
from polyatree.tasks.compare.estimable import lone_samples, require_estimable
from polyatree.tasks.compare.fitting import Choices, Pending, Question, by_posterior, by_scan
from polyatree.tasks.compare.guards import guard
from polyatree.tasks.compare.parts import survey_of
from polyatree.tasks.compare.result import Comparison
from polyatree.tasks.compare.streamed import by_passes, read_strata

MAX_PERMUTATIONS = 1_000_000
_PREVIEW_ROWS = 8000


def compare(
    X: Any,
    groups: Any,
    *,
    samples: Any = None,
    blocks: Any = None,
    covariates: Any = None,
    trend: bool = False,
    reference: Any = None,
    given: Any = None,
    min_fold: float | None = None,
    n_permutations: int | None = None,
    use_rep: str | None = None,
    model: ScanningTree | None = None,
    partition: Partition | None = None,
    engine: Engine | None = None,
    base: str | None = None,
    bounds: Any = None,
    random_state: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Tell whether the rows of `X` differ between `groups`, by how much, and where.

    `groups`, `samples`, `blocks` and `covariates` may name columns of `X`, which are then not compared.

    Parameters
    ----------
    X : array, data frame or AnnData of shape (rows, columns)
        Numbers, dates, booleans, categories and missing values all work. A Dask DataFrame is counted a
        partition at a time, if the labels name its columns or are in Dask too.
    groups : array of shape (rows,) or str
        Labels of two or more groups.
    samples : array of shape (rows,) or str, optional
        Replicates, such as donors. A difference must then hold across samples. A sample that is in several
        groups is paired with itself.
    blocks : array of shape (rows,) or str, optional
        Batches, sites or patients, within which the groups are compared.
    covariates : table of shape (rows, covariates) or list of str, optional
        What to adjust for, such as age or sex. Each must be constant within a sample.
    trend : bool
        Whether `groups` is a number, such as a dose. Effects are then per unit, and for dates per day.
    reference : label, optional
        The group that each other is measured against.
    given : str or list of str, optional
        Columns of `X`. The others are compared at equal values of these.
    min_fold : float, optional
        List only regions whose share changes at least this many times.
    n_permutations : int, optional
        None takes as many as the p-value needs. 0 gives no p-value.
    use_rep : str, optional
        For an AnnData: a layer or an obsm key.
    model, partition, engine : optional
        Give any of them for the papers' posterior over trees, in place of the default scan.
        `engine=Forest(n)` keeps the scan, with n trees.
    base : {"ranks", "uniform"}, optional
        "uniform" is linear in `bounds`, and also takes the papers' method.
    bounds : (low, high), a pair a column, or {name: pair}, optional
    random_state, n_jobs, progress : optional
        The seed, the number of threads, and whether to show a bar.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> import polyatree as pt
    >>> cells = pt.datasets.make_paired_study().drop(columns=["batch", "cell_type"])
    >>> result = pt.compare(cells, "visit", samples="patient", random_state=0)
    >>> result.p_value < 0.05, result.importance.index[0]
    (True, 'pS6')
    """
    if n_permutations is not None:
        check_count("n_permutations", n_permutations, 0, MAX_PERMUTATIONS)
    if min_fold is not None:
        check_number("min_fold", min_fold, 1, ends="[)")
    check_kind("model", model, ScanningTree, "ScanningTree()")
    check_kind("partition", partition, Partition, "Partition()")
    check_kind("engine", engine, (Exact, SMC, Branching, Forest), "Exact(), SMC(), Branching() or Forest()")
    check_choice("base", base, (None, "ranks", "uniform"))
    labels = {"groups": groups, "samples": samples, "blocks": blocks, "covariates": covariates}
    choices = Choices(model, partition, engine, base or "ranks")
    survey = survey_of(X, labels, random_state, n_jobs, progress) if use_rep is None else None
    if survey is not None:
        X, labels = survey.sample.rows.frame, dict.fromkeys(labels) | survey.sample.rows.labels
    X, groups, samples, blocks, covariates = unpack(X, use_rep, **labels)
    table = as_table(X)
    if survey is None or survey.is_whole:
        adjustment, values, survey = Adjustment(blocks, covariates), table, None
        layout, by_row = read_design(len(table), groups, samples, adjustment, trend, reference)
    else:
        (layout, by_row), values = read_strata(survey, choices, trend, reference), survey.values
    spans = dict(zip(table, column_bounds(bounds, table), strict=True))
    frame = table[_varying_columns(values, spans if base == "uniform" else {})]
    design = replace(layout.design, given=_given_columns(given, table, frame))
    question = Question(frame, replace(layout, design=design), by_row, min_fold or 1.0, n_permutations)
    if choices.is_scan:
        require_estimable(question.layout)

    with start_run("Comparing", random_state, n_jobs, progress) as run:
        if survey is not None:
            strata = Strata(question.layout, survey.counts)
            question = question._replace(layout=strata.of_rows(survey.sample.stratum))
            answer = by_passes(question, survey, strata, choices, run)
        elif choices.is_scan:
            answer = by_scan(question, choices, run)
        else:
            answer = by_posterior(question, choices, spans, run)
        cautions = [*answer.cautions, *lone_samples(design), *guard(question, answer)]
    for caution in cautions:
        warnings.warn(caution, stacklevel=2)

    if isinstance(answer.found, Pending):
        answer = answer._replace(found=replace(answer.found, n_jobs=n_jobs, progress=progress))
    group = design.group_of_unit[question.layout.unit]
    shown = _some_of_each(group, len(design.groups))
    return Comparison(
        **answer.evidence._asdict(),
        p_value=answer.p_value,
        **answer.choices._asdict(),
        diagnostics=answer.diagnostics,
        _design=answer.design,
        _columns=FittedColumns.of(X, table),
        _found=answer.found,
        _preview=frame.iloc[shown].reset_index(drop=True),
        _preview_group=group[shown],
        _cautions=tuple(cautions),
        _source=provenance_of(X),
    )


def _varying_columns(frame: Any, spans: dict[str, Span]) -> list[str]:
    """Set aside columns with one value, unless the user's bounds make them part of the model."""
    kept = [name for name in frame if spans.get(name, OPEN) != OPEN or not is_constant(frame[name])]
    if not kept:
        raise ValueError("every column of X is constant or empty, so there is nothing to compare")
    for name in pd.Index(list(frame)).difference(kept, sort=False):
        warn_set_aside(frame[name])
    return kept


def _given_columns(given: Any, table: pd.DataFrame, varying: pd.DataFrame) -> tuple[str, ...]:
    if given is None or (np.ndim(given) and not len(given)):
        return ()
    try:
        names = table.columns[column_numbers(given if np.ndim(given) == 0 else list(given), tuple(table))]
    except ValueError as error:
        raise ValueError(f"given: {error}") from None
    if set(names) >= set(varying):
        raise ValueError("given names every column of X that varies, so none is left to compare")
    return tuple(name for name in dict.fromkeys(names) if name in varying)


def _some_of_each(group: Ints, n_groups: int) -> Ints:
    rng, most = np.random.default_rng(0), _PREVIEW_ROWS // n_groups
    members = (np.flatnonzero(group == g) for g in range(n_groups))
    return np.concatenate([rng.choice(rows, min(len(rows), most), replace=False) for rows in members])
