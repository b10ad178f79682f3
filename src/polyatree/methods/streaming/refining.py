"""The search for regions, on the counts of all the rows. Every box takes a few steps with each pass."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from polyatree._run import RunContext
from polyatree._threads import in_parallel
from polyatree._types import Bools, Floats, Ints
from polyatree.methods.designs.design import Contrast, Effect
from polyatree.methods.designs.strata import Counted, CountedSamples
from polyatree.methods.regions.candidates import Rows, Search, Seed
from polyatree.methods.regions.effects import allow_for_search, cross_fitted_optimism
from polyatree.methods.regions.guard import Extent, Guard
from polyatree.methods.regions.objectives import Abundance, log_factor
from polyatree.methods.regions.refine import MAX_STEPS, Climb, Step, round_range
from polyatree.methods.regions.standing import Candidate
from polyatree.methods.scan.boxes import Conditions
from polyatree.methods.scan.scan import Sums
from polyatree.methods.streaming.nearby import Overlaps, Probe, Surroundings, classify, key_of
from polyatree.methods.streaming.passes import Passes, is_small
from polyatree.methods.streaming.survey import Survey

_FEW_PASSES = 4  # Over a large study, whose boxes are first refined in the sample,
_AMPLE = 25.0  # if they have such a log Bayes factor there.
_LEAST_GAIN = 0.005  # The share of a box's log likelihood for which an edge moves, as in `Climb`.
# From simulation: a fitted edge adds about so much to the log likelihood, and so many standard errors to z.
_EDGE_GAIN, _EDGE_OPTIMISM = 2.5, (0.2, 0.6)


@dataclass(frozen=True, eq=False)
class CountedSearch(Search):
    """Its verdict is that of all the rows. Its rows are the classes of `overlaps`, once those are counted."""

    sample: Search
    counted: Counted
    sums: Sums  # Of the scan.
    overlaps: Overlaps | None = None
    class_of_sampled: Ints | None = None

    @property
    def _classes(self) -> Overlaps:
        assert self.overlaps is not None
        return self.overlaps

    @cached_property
    def sides(self) -> dict[Contrast, Floats]:
        """(strata, 2) what a row counts for on each side."""
        return {
            each: self.counted.strata.sides(self.counted.residuals(each)) for each in self.tests.contrasts
        }

    def abundance(self, contrast: Contrast) -> Abundance:
        if contrast not in self._abundances:
            rows = self.sides[contrast][self._classes.stratum].T * self._classes.counts
            fold = 1.0 if self.tests.layout.design.trend else self.least_fold
            self._abundances[contrast] = Abundance(rows, rows.sum(axis=1), fold)
        return self._abundances[contrast]

    def box_sums(self, number: int, run: RunContext) -> Sums:
        inside, among = (self.counted.sides(number, each) for each in self.sums[:2])
        return Sums(inside, among, None, None)

    def box_z(self, kept: Bools | None, run: RunContext) -> Floats:
        """The scan is not counted again, so on some of the rows it is the sample's."""
        if kept is None:
            return super().box_z(None, run)
        return self.sample.box_z(kept[self.class_of_sampled], run)

    def count(self, rows: Bools) -> int:
        return int(np.dot(self._classes.counts, rows))

    def count_by_unit(self, rows: Bools) -> Ints:
        return self.counted.strata.by_unit(self._by_stratum(rows)).astype(int)

    def _by_stratum(self, rows: Bools) -> Floats:
        classes = self._classes
        return np.bincount(classes.stratum, classes.counts * rows, len(self.counted.strata.counts)).astype(
            float
        )

    def rows(self, conditions: Conditions, outcome: int) -> Rows:
        return Rows(self._classes.inside(conditions), self._classes.inside({}), None)

    def measure(self, contrast: Contrast, rows: Rows, kept: Bools | None = None) -> Effect:
        among = rows.among if kept is None else rows.among & kept
        return self.counted.measure(contrast, self._by_stratum(rows.inside & among), self._by_stratum(among))


def refine_in_passes(
    search: CountedSearch, seeds: list[Seed], survey: Survey, cells: Passes, run: RunContext
) -> tuple[CountedSearch, list[Candidate]]:
    """The search with the counts of the refined boxes, and a candidate for each seed."""
    scales, most = search.prior.scan.ranked.scales, MAX_STEPS if is_small(survey) else _FEW_PASSES
    surroundings = Surroundings(cells, int(survey.counts.sum()), scales, search.sides)
    starts = in_parallel(
        lambda seed: seed.conditions if is_small(survey) else _head_start(search, seed), seeds
    )
    climbers, n_passes = [_Climber(search, *each) for each in zip(seeds, starts, strict=True)], 0
    while moving := [each for each in climbers if each.is_moving]:
        n_passes += 1
        probes = {each.key: Probe(each.seed.contrast, each.conditions) for each in moving}
        wanted = [each.conditions for each in climbers] + [seed.conditions for seed in seeds if n_passes == 1]
        boxes = list({key_of(each): each for each in wanted}.values())
        tables, overlaps = surroundings.count(list(probes.values()), boxes, run.part(1 / most))
        search, by_key = replace(search, overlaps=overlaps), dict(zip(probes, tables, strict=True))
        for each in moving:
            each.advance(search, by_key[each.key], may_climb=n_passes < most)
    run.advance(max(1 - n_passes / most, 0))
    if seeds:
        sampled = classify(search.grid, boxes, survey.sample.stratum)
        search = replace(search, class_of_sampled=overlaps.class_of(sampled))
    return search, [each.candidate(search) for each in climbers]


def _head_start(search: CountedSearch, seed: Seed) -> Conditions:
    own = search.sample
    abundance = own.abundance(seed.contrast)
    is_ample = log_factor(abundance.counts(own.grid.inside(seed.conditions)), abundance.totals) > _AMPLE
    return (is_ample and own.improve(seed)) or seed.conditions


def counted_effect(
    search: CountedSearch, seed: Seed, conditions: Conditions, margin: float, rng: np.random.Generator
) -> tuple[float, float]:
    """As `honest_effect`. How far edges follow whole samples' quirks is measured in the sampled rows."""
    rows, abundance = search.rows(conditions, -1), search.abundance(seed.contrast)
    plain, design = search.measure(seed.contrast, rows), search.tests.layout.design
    n_edges = sum(min(int(np.diff(allowed).sum()), 2) for allowed in conditions.values())
    optimism = n_edges * plain.sd * np.clip(_EDGE_GAIN / max(abs(plain.z), 1), *_EDGE_OPTIMISM)
    if isinstance(search.counted, CountedSamples):
        seen = search.sample.measure(seed.contrast, search.sample.rows(conditions, -1))
        informed = min(plain.sd / seen.sd, 1) ** 2
        counting = min((1 / (abundance.counts(rows.inside) + 0.5)).sum() / plain.sd**2, 1)
        optimism *= counting * (1 - informed)
        optimism += informed * cross_fitted_optimism(search.sample, seed, conditions, seen, rng)
    return allow_for_search(plain, float(optimism), margin, design)


class _Stage(NamedTuple):
    """A box that has been counted and accepted."""

    climb: Climb
    tables: Floats
    z: float


class _Climber:
    """One seed's search. Whether the samples agree with a move is known only after the next pass."""

    def __init__(self, search: CountedSearch, seed: Seed, start: Conditions) -> None:
        self.seed, self.is_moving, self._scales = seed, True, search.prior.scan.ranked.scales
        self._climb = Climb(search.grid, start, np.arange(len(self._scales)))
        self._last: _Stage | None = None
        self._moved: list[int] = []
        self._tried: set[bytes] = set()

    @property
    def conditions(self) -> Conditions:
        return self._climb.grid.conditions(self._climb.box)

    @property
    def key(self) -> tuple[Contrast, bytes]:
        return self.seed.contrast, key_of(self.conditions)

    def advance(self, search: CountedSearch, tables: Floats, may_climb: bool) -> None:
        """Accept the box that has just been counted or go back, and then choose the next."""
        counted, abundance = self._climb.box.copy(), search.abundance(self.seed.contrast)
        rows = search.rows(self.conditions, -1)
        z = search.measure(self.seed.contrast, rows).z
        checked = z * np.sign(self.seed.z) * isinstance(search.counted, CountedSamples)
        extent = _extent(abundance.counts(rows.inside), abundance)
        if self._last is None:
            self._guard = Guard(extent, checked)
            self._seed_z = search.measure(self.seed.contrast, search.rows(self.seed.conditions, -1)).z
        if self._last is None or (rows.inside.any() and self._guard.accepts(extent, checked)):
            self._last = _Stage(self._climb, tables, z)
        else:
            self._last.climb.frozen[self._moved[0]] = True
        self._climb = _copied(self._last.climb)
        self._tried.add(counted.tobytes())
        if may_climb:
            self._move(abundance, self._last.tables)
        if self._climb.box.all() or self._climb.box.tobytes() in self._tried:
            self._climb = _copied(self._last.climb)
        self.is_moving = not np.array_equal(self._climb.box, counted)

    def _move(self, abundance: Abundance, tables: Floats) -> None:
        """The best step. The tables then hold only for its column, but other edges may move at a venture."""
        climb, span, self._moved = self._climb, self._climb.grid.span, []
        ratios = abundance.log_ratios(tables[:, span(0)] @ climb.box[span(0)])
        for step in list(climb.steps(ratios @ tables)):
            j = step.column
            is_edge = not climb.box[span(j)].all() and not step.allowed.all()
            if is_edge and step.gain < _LEAST_GAIN:
                step = step._replace(allowed=climb.box[span(j)])
            elif (self._moved and not is_edge) or not self._allows(step, abundance, tables):
                continue
            if self._settle(step, abundance, tables):
                self._moved.append(j)
                if not is_edge:
                    break

    def _allows(self, step: Step, abundance: Abundance, tables: Floats) -> bool:
        counts = tables[:, self._climb.grid.span(step.column)] @ step.allowed
        return bool(counts.any()) and self._guard.allows(_extent(counts, abundance))

    def _settle(self, step: Step, abundance: Abundance, tables: Floats) -> bool:
        """Take a step, and those that follow from it in its column. Returns whether the box has changed."""
        climb, j = self._climb, step.column
        span = climb.grid.span(j)
        before = climb.box[span].copy()
        for _ in range(MAX_STEPS):
            climb.take(step)
            ratios = abundance.log_ratios(tables[:, span] @ step.allowed)
            if np.array_equal(step.allowed, before):
                break
            further = next((each for each in climb.steps(ratios @ tables, j) if each.column == j), None)
            if further is None or not self._allows(further, abundance, tables):
                break
            step = further
        sums = np.array([ratios, ratios**2]) @ tables[:, span]
        climb.box[span] = round_range(self._scales[j], step.allowed, sums)
        return not np.array_equal(climb.box[span], before)

    def candidate(self, search: CountedSearch) -> Candidate:
        assert self._last is not None
        conditions, (_, tables, z) = self.conditions, self._last
        rows, abundance = search.rows(conditions, -1), search.abundance(self.seed.contrast)
        whole = max(log_factor(abundance.counts(rows.inside), abundance.totals), 0)
        without = {j: tables[:, search.grid.span(j)].sum(axis=1) for j in conditions}
        return Candidate(
            seed=self.seed,
            conditions=conditions,
            seed_z=self._seed_z,
            z=z,
            rows=search.count(rows.inside),
            share=search.count(rows.inside) / search.count(rows.among),
            credit={
                j: max(whole - max(log_factor(counts, abundance.totals), 0), 1e-6)
                for j, counts in without.items()
            },
        )


def _extent(counts: Floats, abundance: Abundance) -> Extent:
    return Extent.of(counts, abundance.totals, counts.sum() / abundance.totals.sum())


def _copied(climb: Climb) -> Climb:
    return copy.deepcopy(climb, {id(climb.grid): climb.grid})
