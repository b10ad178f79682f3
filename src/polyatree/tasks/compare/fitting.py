"""The two ways to a verdict, with their defaults: the scan, and the papers' posterior over trees."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from polyatree._run import RunContext
from polyatree._threads import at_once
from polyatree._types import Floats
from polyatree.columns.bases import fit_cube
from polyatree.columns.bounds import Span
from polyatree.columns.cube import Cube
from polyatree.columns.table import has_units, in_own_units
from polyatree.engines.base import Engine, UnitData, make_unit_data
from polyatree.engines.branching import Branching
from polyatree.engines.exact import Exact, affordable_partition
from polyatree.engines.forest import Forest
from polyatree.engines.partition import Partition
from polyatree.methods.designs.design import Design, Layout
from polyatree.methods.designs.samples import SampleTests
from polyatree.methods.regions.candidates import Search
from polyatree.methods.regions.findings import Findings, importance, measure_sizes
from polyatree.methods.regions.outline import outline
from polyatree.methods.regions.patterns import find_patterns
from polyatree.methods.regions.region import LEVEL, Region
from polyatree.methods.regions.search import find_regions, look_closer
from polyatree.methods.scan.bins import Ranked, rank_columns
from polyatree.methods.scan.boxes import N_TREES
from polyatree.methods.scan.study import effort_for, set_up
from polyatree.methods.scan.verdict import calibrate, observe
from polyatree.methods.scanning import Method, NullEvidence
from polyatree.methods.tree import Tree
from polyatree.models.scanning import ScanningTree
from polyatree.tasks.compare.estimable import without_pairs

_WORK = 2.5e8  # Values that `Branching` counts a level.
_LEAF_ROWS, _DEEPEST, _DEEPEST_GIVEN = 24, 7, 4  # Of the scan's trees.
_MOST_LEAVES = 2**16


class Question(NamedTuple):
    frame: pd.DataFrame
    layout: Layout
    covariates: pd.DataFrame | None  # Those that belong to rows.
    min_fold: float
    n_permutations: int | None


class Choices(NamedTuple):
    model: ScanningTree | None
    partition: Partition | None
    engine: Engine | None
    base: str

    @property
    def is_scan(self) -> bool:
        if isinstance(self.engine, Forest) and self.base == "uniform":
            raise ValueError(
                'engine=Forest() works on ranks; for base="uniform", use Exact(), SMC() or Branching()'
            )
        return isinstance(self.engine, Forest) or self == (None, None, None, "ranks")


@dataclass(frozen=True, eq=False)
class Pending:
    """A scan for regions and distances, until they are asked for.

    It is no part of the papers' method, whose fit on a linear scale needs no ranks and costs far less.
    """

    question: Question
    tree: Tree
    at_most: float
    seed: int
    n_jobs: int | None = None
    progress: bool | None = None

    def findings(self, run: RunContext, ranked: Ranked | None = None) -> tuple[Findings, Search]:
        run = replace(run, rng=np.random.default_rng(self.seed))
        ranked = ranked or rank_columns(self.question.frame, run.part(0))
        question = self.question._replace(n_permutations=0)
        choices = scan_choices(question, Choices(None, None, None, "ranks"))
        search = settled(question, observed(question, ranked, choices, run.part(0.15)), run.part(0.25))
        found = describe(
            question, search, find_regions(search, self.at_most, run.part(0.35)), run.part(0.25), None
        )
        # Few samples cap a region's probability well under 1, so there its p-value decides.
        has_samples, least = question.layout.design.samples is not None, 1 - self.at_most
        p_values = (max(region.p_value or 0, least) if has_samples else None for region in found.regions)
        regions = tuple(replace(region, p_value=p) for region, p in zip(found.regions, p_values, strict=True))
        return replace(found, tree=self.tree, regions=regions), search


class Answer(NamedTuple):
    evidence: NullEvidence
    p_value: float | None
    choices: Choices
    diagnostics: dict[str, float]
    design: Design
    found: Findings | Pending
    search: Search | None = None
    cautions: tuple[str, ...] = ()
    neighbours: tuple[Ranked, Layout] | None = None  # Rows in their order, if those searched are a sample.


def by_scan(question: Question, choices: Choices, run: RunContext) -> Answer:
    ranked, choices = rank_columns(question.frame, run.part(0.1)), scan_choices(question, choices)
    search = settled(question, observed(question, ranked, choices, run.part(0.15)), run.part(0.35))
    regions = find_regions(search, at_most(search), run.part(0.25))
    return scan_answer(question, choices, search, describe(question, search, regions, run.part(0.15), search))


def at_most(search: Search) -> float:
    """The probability of any difference, which no region's exceeds."""
    return 1 - float(expit(-search.verdict.log_bayes_factor))


def scan_answer(question: Question, choices: Choices, search: Search, found: Findings) -> Answer:
    verdict, tests, scan = search.verdict, search.tests, search.prior.scan
    log_factor = verdict.log_bayes_factor
    evidence = NullEvidence(
        prob_null=float(expit(-log_factor)),
        prior_null=0.5,
        log_bayes_factor=log_factor,
        log_evidence=float(np.logaddexp(0, log_factor) - math.log(2)),
    )
    diagnostics: dict[str, float] = {
        "boxes": scan.n_boxes,
        "cuts": int(scan.boxes.trees.column.size - len(scan.boxes.trees.column)),
        "directions": len(scan.directions.kind),
        tests.method: question.n_permutations or (0 if verdict.null is None else len(verdict.null.total)),
    }
    if isinstance(tests, SampleTests):
        diagnostics["arrangements"] = tests.n_arrangements
    return Answer(evidence, verdict.stated_p, choices, diagnostics, question.layout.design, found, search)


def scan_choices(question: Question, choices: Choices) -> Choices:
    """The trees' leaves hold a few dozen rows."""
    model, partition, engine, base = choices
    deepest = _DEEPEST_GIVEN if question.layout.design.given else _DEEPEST
    depth = int(np.clip(math.log2(len(question.frame) / _LEAF_ROWS), 2, deepest))
    partition = partition or Partition(depth, balance=0, sticky_midpoint=False)
    forest = (
        engine if isinstance(engine, Forest) else Forest(math.ceil(N_TREES * effort_for(question.layout)))
    )
    if forest.n_trees << partition.max_depth > _MOST_LEAVES:
        raise ValueError(
            f"{forest.n_trees:,} trees with max_depth={partition.max_depth} have more than {_MOST_LEAVES:,} "
            "leaves, the limit for a comparison; lower n_trees or max_depth"
        )
    return Choices(model or ScanningTree(contrast=True), partition, forest, base)


def observed(question: Question, ranked: Ranked, choices: Any, run: RunContext) -> Search:
    """The scan of some rows, before any shuffle."""
    frame, layout = question.frame, question.layout
    given = [frame.columns.get_loc(name) for name in layout.design.given]
    covariates = None if question.covariates is None else rank_columns(question.covariates, run.part(0))
    shape = choices.engine.n_trees, choices.partition.max_depth
    tests, prior = set_up(ranked, given, covariates, layout, choices.model, shape, run)
    return Search(tests, prior, observe(tests, prior, run), question.min_fold)


def settled(question: Question, search: Search, run: RunContext) -> Search:
    """The same, with its p-value."""
    verdict = look_closer(replace(search, least_fold=1.0))
    return replace(
        search, verdict=calibrate(search.tests, search.prior, verdict, question.n_permutations, run)
    )


def describe(
    question: Question, search: Search, regions: list[Region], run: RunContext, searched: Search | None
) -> Findings:
    """The `regions` were found in the rows `searched`, which also give the patterns."""
    scales, sure = search.prior.scan.ranked.scales, [each for each in regions if each.probability > 0.5]
    has_regions, rng = any((each.p_value or 0) <= LEVEL for each in regions), np.random.default_rng(0)
    sizes, tree, patterns = at_once(
        partial(measure_sizes, search, partial(_own_units, question.frame), run),
        partial(outline, searched or search, Cube(tuple(question.frame), scales), sure),
        lambda: find_patterns(searched, has_regions, rng) if searched else [],
    )
    return Findings(
        tree=with_group_rows(tree, question.layout.design),
        scales=scales,
        regions=tuple(regions),
        importance=importance(search, regions),
        patterns=tuple(patterns),
        sizes=sizes,
    )


def with_group_rows(tree: Tree, design: Design) -> Tree:
    rows = zip(design.groups, design.by_group(tree.counts).T.astype(int), strict=True)
    return replace(tree, details=tree.details | {f"rows_{name}": own for name, own in rows})


def _own_units(frame: pd.DataFrame, column: int) -> Floats | None:
    values = frame.iloc[:, column]
    return in_own_units(values) if has_units(values) else None


def by_posterior(question: Question, choices: Choices, spans: dict[str, Span], run: RunContext) -> Answer:
    frame, design, n_permutations = question.frame, question.layout.design, question.n_permutations or 0
    _refuse_designs(design)
    share, ranked = 1 / (1 + n_permutations), None
    if choices.base == "uniform":
        cube = fit_cube(frame, "uniform", {name: spans[name] for name in frame})
    else:
        ranked = rank_columns(frame, run.part(0.1 * share))
        cube = Cube(tuple(frame), ranked.scales)
    points = cube.to_unit(frame) if ranked is None else _middles(ranked)
    data = make_unit_data(points, group=question.layout.unit, atoms=cube.atoms())
    method = _posterior_method(data, design, choices)
    fit, evidence = method.run(data, run.part(0.7 * share))
    p_value = method.p_value(data, evidence.log_bayes_factor, n_permutations, run.part(1 - share))
    del points, data  # As large as the input, and the search for regions needs only the cells.

    cautions = []
    if design.subjects is not None:
        cautions.append(
            "a sample is in more than one group, and the papers' method does not pair samples, so each part "
            "counts as a separate sample; leave out model, partition, engine and base to use the pairing"
        )
    question = question._replace(
        layout=without_pairs(question.layout), frame=frame if ranked else frame.copy()
    )
    pending = Pending(
        question,
        with_group_rows(method.tree(fit, cube, design), design),
        1 - evidence.prob_null,
        int(run.rng.integers(2**63)),
    )
    found, search = pending.findings(run.part(0.2 * share), ranked) if ranked else (pending, None)
    return Answer(
        evidence=evidence,
        p_value=p_value,
        choices=Choices(method.model, method.partition, method.engine, choices.base),
        diagnostics=fit.diagnostics,
        design=question.layout.design,
        found=found,
        search=search,
        cautions=tuple(cautions),
    )


def _refuse_designs(design: Design) -> None:
    for name in ("blocks", "covariates", "trend", "given"):
        if getattr(design, name):
            raise ValueError(
                f"{name} needs the default method, which the papers' has no form of; "
                "leave out model, partition, engine and base"
            )


def _posterior_method(data: UnitData, design: Design, choices: Choices) -> Method:
    """Few, coarse levels find the most: a deep tree drowns a difference in sampling noise."""
    (n_rows, n_columns), (model, partition, engine, _) = data.points.shape, choices
    runner_up = np.sort(design.by_group(design.sizes))[-2]
    depth = int(np.clip(math.log2(runner_up / 16), 3, 5))
    if partition is None and isinstance(engine, Exact):
        partition = affordable_partition(engine, data, 3, depth + 2)
    elif partition is None:
        partition = Partition(depth, 7 if runner_up < 4000 else 15, balance=0, sticky_midpoint=False)
    if engine is None:
        work, per_cut = (_WORK, 100) if design.samples is None else (3 * _WORK, 500)
        per_draw = n_columns * (n_rows + per_cut * partition.n_cuts * len(design.sizes))
        engine = Branching(int(np.clip(work / per_draw, 32, 300)))
    group_of_sample = None if design.samples is None else design.group_of_unit
    return Method(model or ScanningTree(contrast=True), partition, engine, group_of_sample)


def _middles(ranked: Ranked) -> Floats:
    """(rows, columns) in the unit cube, filled a block of rows at a time to stay in the processor's cache."""
    unit, middles = np.empty(ranked.cells.shape[::-1]), [scale.middles for scale in ranked.scales]
    for start in range(0, len(unit), 16384):
        rows = slice(start, start + 16384)
        for j, places in enumerate(middles):
            unit[rows, j] = places[ranked.cells[j, rows]]
    return unit
