"""The scan, on data that are read a part at a time."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from polyatree._run import RunContext
from polyatree.columns.table import has_units
from polyatree.methods.designs.design import Layout
from polyatree.methods.designs.samples import SampleTests
from polyatree.methods.designs.strata import Counted, CountedRows, CountedSamples, Resampled, Strata
from polyatree.methods.regions.candidates import Search
from polyatree.methods.regions.findings import Findings, importance
from polyatree.methods.regions.region import Region
from polyatree.methods.regions.search import (
    closer_seeds,
    describe_region,
    find_regions,
    is_large_enough,
    select,
    with_best_box,
)
from polyatree.methods.regions.seeds import choose_seeds
from polyatree.methods.regions.standing import DOUBTFUL
from polyatree.methods.scan.bins import Columns, rank_columns
from polyatree.methods.scan.verdict import calibrate, weigh
from polyatree.methods.streaming.counted import CountedSearch, counted_effect
from polyatree.methods.streaming.passes import Census, Passes, count_census, count_scan, is_small
from polyatree.methods.streaming.recount import Recount, Tally, boxes_of
from polyatree.methods.streaming.refining import refine_in_passes
from polyatree.methods.streaming.survey import Survey
from polyatree.tasks.compare.design import Adjustment, Copies, read_design
from polyatree.tasks.compare.fitting import (
    Answer,
    Choices,
    Question,
    at_most,
    describe,
    observed,
    scan_answer,
    scan_choices,
    settled,
    with_group_rows,
)


def read_strata(
    survey: Survey, choices: Choices, trend: bool, reference: Any
) -> tuple[Layout, pd.DataFrame | None]:
    """The layout of the strata, and the sample's covariates if they belong to rows."""
    if not choices.is_scan:
        raise ValueError(
            "the papers' method needs all the rows in memory; call X.compute(), or leave out model, "
            "partition, engine and base"
        )
    labels = survey.firsts.labels
    layout, by_row = read_design(
        len(survey.counts),
        labels["groups"],
        labels.get("samples"),
        Adjustment(labels.get("blocks"), labels.get("covariates")),
        trend,
        reference,
        Copies(survey.counts, survey.first_rows),
    )
    return layout, None if by_row is None else survey.sample.rows.labels["covariates"]


def by_passes(
    question: Question, survey: Survey, strata: Strata, choices: Choices, run: RunContext
) -> Answer:
    """`question` is about the survey's sample."""
    ranked = rank_columns(question.frame, run.part(0.02), survey.values)
    columns, choices = Columns(tuple(question.frame), ranked.scales), scan_choices(question, choices)
    drawn = Strata(strata.layout, np.bincount(survey.sample.stratum))
    own = observed(question, ranked, choices, run.part(0.03))
    is_adjusted = bool(question.layout.design.given) or question.covariates is not None
    if is_adjusted:  # The fits that adjust rest on the sample, so more rows would only test their errors.
        searched = whole = own = settled(question, own, run.part(0.4))
        counted, regions = _counted(strata, own), find_regions(own, at_most(own), run.part(0.05))
    else:
        counted = _counted(strata, None)
        searched, regions = _search_all(question, survey, columns, counted, own, run.part(0.8))
        whole = replace(own, verdict=searched.verdict)
        p_value = max(own.verdict.p_value, whole.verdict.p_value)  # The sample must show a pattern too.
        own = replace(own, verdict=replace(own.verdict, p_value=p_value))

    found = describe(question, whole, regions, run.part(0.05), own)
    origins = [_origin(survey.values[name]) for name in columns.names]
    census = Census(columns, boxes_of(regions), found.tree, origins)
    recount = Recount(Tally(counted, count_census(survey, census, run.part(0.1 + 0.35 * is_adjusted))), None)
    if is_adjusted:
        counts = census.count(question.frame, survey.sample.stratum, len(drawn.counts))
        recount = replace(recount, sample=Tally(_counted(drawn, whole), counts))

    answer = scan_answer(question, choices, whole, _recounted(found, recount, searched))
    diagnostics = {"parts": len(survey.parts.names), "sampled_rows": len(question.frame)}
    diagnostics["tested_rows"] = len(question.frame) if is_adjusted else int(strata.counts.sum())
    return answer._replace(
        design=strata.layout.design,
        diagnostics=answer.diagnostics | diagnostics,
        neighbours=(columns.rank(survey.runs.rows.frame), strata.of_rows(survey.runs.stratum)),
    )


def _counted(strata: Strata, fitted: Search | None) -> Counted:
    if strata.layout.design.samples is None:
        return CountedRows(strata)
    tests = fitted and fitted.tests
    return CountedSamples(strata, tests if isinstance(tests, SampleTests) else None)


def _search_all(
    question: Question, survey: Survey, columns: Columns, counted: Counted, own: Search, run: RunContext
) -> tuple[Search, list[Region]]:
    """The verdict and the regions of all the rows. `own` is the sample's search."""
    prior, n_permutations = own.prior, question.n_permutations
    cells = Passes.of_cells(survey, columns, run.part(0.1 * is_small(survey)))
    sums = count_scan(
        cells, prior.scan, len(survey.counts), counted.lanes, run.part(0.3 - 0.1 * is_small(survey))
    )
    tests = (
        counted.tests
        if isinstance(counted, CountedSamples)
        else Resampled(question.layout, counted, prior.scan)
    )
    plain = weigh(tests, prior, counted.observe(prior.scan, sums))
    search = CountedSearch(tests, prior, plain, question.min_fold, own, counted, sums)
    closer = closer_seeds(search)
    search = replace(search, verdict=calibrate(tests, prior, plain, n_permutations, run.part(0.05)))
    seeds = choose_seeds(search, run.part(0)) if search.verdict.p_value < DOUBTFUL else []
    search, found = refine_in_passes(search, closer + seeds, survey, cells, run.part(0.6))
    refined = [each.conditions for each in found[: len(closer)]]
    if (raised := with_best_box(replace(search, verdict=plain), closer, refined)) is not plain:
        search = replace(search, verdict=calibrate(tests, prior, raised, n_permutations, run.part(0)))
    is_doubtful = search.verdict.p_value >= DOUBTFUL
    chosen = [] if is_doubtful else select(search, [each for each in found if each.rows], run.part(0))
    return search, run.part(0.05).map(describe_region, chosen, search, counted_effect, at_most(search))


def _origin(values: pd.Series) -> Any:
    return values.dropna().iloc[0] if has_units(values) else None


def _recounted(found: Findings, recount: Recount, search: Search) -> Findings:
    design = recount.whole.tests.strata.layout.design
    counted = (recount.region(number, region, search) for number, region in enumerate(found.regions))
    regions = [each for each in counted if each and is_large_enough(each, design, search.least_fold)]
    surest = max((each.probability for each in regions), default=0)
    return replace(
        found,
        tree=with_group_rows(recount.tree(found.tree, surest), design),
        regions=tuple(regions),
        importance=importance(search, regions),
        sizes=found.sizes and recount.sizes(found.sizes),
    )
