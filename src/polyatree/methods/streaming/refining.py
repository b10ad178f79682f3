"""Refining boxes on the counts of all the rows. Every box takes a few steps with each pass."""

import copy
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from polyatree._run import RunContext
from polyatree._threads import at_once, in_parallel
from polyatree._types import Floats
from polyatree.methods.designs.design import Contrast
from polyatree.methods.designs.strata import CountedSamples
from polyatree.methods.regions.candidates import Seed
from polyatree.methods.regions.guard import Extent, Guard
from polyatree.methods.regions.objectives import Abundance, log_factor
from polyatree.methods.regions.refine import MAX_STEPS, Climb, Step, round_range
from polyatree.methods.regions.standing import Candidate
from polyatree.methods.scan.boxes import Conditions
from polyatree.methods.streaming.counted import CountedSearch
from polyatree.methods.streaming.nearby import Nearby, Probe, Surroundings, classify, key_of
from polyatree.methods.streaming.passes import Passes, is_small
from polyatree.methods.streaming.survey import Survey

_FEW_PASSES = 4  # Over a large study, whose boxes are first refined in the sample,
_AMPLE = 25.0  # if they have such a log Bayes factor there.
_LEAST_GAIN = 0.005  # The share of a box's log likelihood for which an edge moves, as in `Climb`.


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
        nearby, overlaps = surroundings.count(list(probes.values()), boxes, run.part(1 / most))
        search, by_key = replace(search, overlaps=overlaps), dict(zip(probes, nearby, strict=True))
        at_once(*(partial(each.advance, search, by_key[each.key], n_passes < most) for each in moving))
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


class _Stage(NamedTuple):
    """A box that has been counted and accepted."""

    climb: Climb
    nearby: Nearby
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

    def advance(self, search: CountedSearch, nearby: Nearby, may_climb: bool) -> None:
        """Accept the box that has just been counted or go back, and then choose the next."""
        counted, abundance = key_of(self.conditions), search.abundance(self.seed.contrast)
        rows = search.rows(self.conditions, -1)
        z = search.measure(self.seed.contrast, rows).z
        checked = z * np.sign(self.seed.z) * isinstance(search.counted, CountedSamples)
        extent = _extent(abundance.counts(rows.inside), abundance)
        if self._last is None:
            self._guard = Guard(extent, checked)
            self._seed_z = search.measure(self.seed.contrast, search.rows(self.seed.conditions, -1)).z
        if self._last is None or (rows.inside.any() and self._guard.accepts(extent, checked)):
            self._last = _Stage(self._climb, nearby, z)
        else:
            self._last.climb.frozen[self._moved[0]] = True
        self._climb = _copied(self._last.climb)
        self._tried.add(counted)
        if may_climb:
            self._move(abundance, self._last.nearby.by_cell())
        if self._climb.box.all() or key_of(self.conditions) in self._tried:
            self._climb = _copied(self._last.climb)
        self.is_moving = key_of(self.conditions) != counted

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
        conditions, tables = self.conditions, self._last.nearby.by_cell()
        rows, abundance = search.rows(conditions, -1), search.abundance(self.seed.contrast)
        whole = max(log_factor(abundance.counts(rows.inside), abundance.totals), 0)
        without = {j: tables[:, search.grid.span(j)].sum(axis=1) for j in conditions}
        return Candidate(
            seed=self.seed,
            conditions=conditions,
            seed_z=self._seed_z,
            z=self._last.z,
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
