"""From the scan's most promising boxes to boxes that a person might have drawn."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from polyatree._run import RunContext
from polyatree._types import Bools, Floats, Ints
from polyatree.methods.designs.design import Contrast, Effect
from polyatree.methods.designs.samples import SampleTests
from polyatree.methods.regions.guard import Extent, Guard
from polyatree.methods.regions.objectives import Abundance, Association, salience
from polyatree.methods.regions.refine import Grid, refine, round_edges
from polyatree.methods.scan.boxes import Conditions, Family
from polyatree.methods.scan.evidence import Prior
from polyatree.methods.scan.scan import Sums
from polyatree.methods.scan.verdict import Tests, Verdict

_SHARPENINGS, _SHARPER = 2, 1.15


class Seed(NamedTuple):
    contrast: Contrast
    conditions: Conditions
    outcome: int  # With given columns, the one whose distribution differs; otherwise -1.
    z: float  # In the scan,
    log_weight: float  # and its log prior there.
    family: Family


class Rows(NamedTuple):
    """A box's rows, the rows that it is a share of, and what the given columns predict for each."""

    inside: Bools
    among: Bools
    chance: Floats | None


@dataclass(frozen=True, eq=False)
class Search:
    """What the search for regions knows of a study."""

    tests: Tests
    prior: Prior
    verdict: Verdict
    least_fold: float

    @cached_property
    def grid(self) -> Grid:
        return Grid.of(self.prior.scan.ranked)

    @cached_property
    def _abundances(self) -> dict[Contrast, Abundance]:
        return {}

    def abundance(self, contrast: Contrast) -> Abundance:
        if contrast not in self._abundances:
            fold = 1.0 if self.tests.layout.design.trend else self.least_fold
            self._abundances[contrast] = Abundance.of(self.tests.residuals(contrast), fold)
        return self._abundances[contrast]

    def box_evidence(self) -> Floats:
        """(contrasts, boxes): the log evidence of each box that could be a region."""
        prior, z = self.prior, self.verdict.z
        evidence = prior.weigh_tests(z.T)[: prior.scan.n_boxes].T - np.log(len(z))
        evidence[:, np.repeat(prior.family == Family.CUT, np.diff(prior.first))] = -np.inf
        return evidence

    def box_sums(self, number: int, run: RunContext) -> Sums:
        """Each side's rows in the scan's boxes, for the contrast with that number."""
        return self.prior.scan.sum_lanes(self.abundance(self.tests.contrasts[number]).rows.T.copy(), run)

    def box_z(self, kept: Bools | None, run: RunContext) -> Floats:
        """With samples: (contrasts, boxes) on the rows `kept`, or on all."""
        assert isinstance(self.tests, SampleTests)
        return self.tests.box_z(self.prior.scan, kept, run)

    def count(self, rows: Bools) -> int:
        return int(np.count_nonzero(rows))

    def count_by_unit(self, rows: Bools) -> Ints:
        return np.bincount(
            self.tests.layout.unit.compress(rows), minlength=len(self.tests.layout.design.sizes)
        )

    def rows(self, conditions: Conditions, outcome: int) -> Rows:
        outcomes, inside = self.prior.scan.outcomes, self.grid.inside(conditions)
        if outcomes is None or outcome not in conditions:
            return Rows(inside, np.ones(len(inside), bool), None)
        where = {j: allowed for j, allowed in conditions.items() if j != outcome}
        happened = self.grid.inside({outcome: conditions[outcome]})
        return Rows(inside, self.grid.inside(where), outcomes.chance(outcome, happened.view(np.int8)))

    def measure(self, contrast: Contrast, rows: Rows, kept: Bools | None = None) -> Effect:
        return self.tests.measure(
            contrast, rows.inside, rows.among if kept is None else rows.among & kept, rows.chance
        )

    def improve(self, seed: Seed, kept: Bools | None = None, is_local: bool = False) -> Conditions:
        """Refine a seed on the rows `kept`, and round its edges. If `is_local`, no column is added."""
        outcomes, abundance = self.prior.scan.outcomes, self.abundance(seed.contrast)
        abundance = abundance if kept is None else abundance.within(kept)
        rows = self.rows(seed.conditions, seed.outcome)
        guard = _Checks(self, seed, abundance, rows, kept)
        if outcomes is None or rows.chance is None:
            columns = np.array(list(seed.conditions) if is_local else range(len(self.grid.cells)))
            return self._polish(
                abundance, seed.conditions, columns, lambda own: guard.accepts(rows._replace(inside=own))
            )

        what = {seed.outcome: seed.conditions[seed.outcome]}
        where = {j: allowed for j, allowed in seed.conditions.items() if j != seed.outcome}
        if len(columns := np.array(list(where) if is_local else outcomes.given)):
            happened = self.grid.inside(what)
            afresh = _sharpen(self, abundance, happened, {}, columns) if len(where) > 1 else None
            if afresh and guard.is_as_sharp(
                self.rows(afresh | what, seed.outcome)
            ):  # One cut can say it all.
                where = afresh
            for _ in range(0 if is_local else _SHARPENINGS):
                sharper = _sharpen(self, abundance, happened, where, columns)
                if sharper is None or not guard.accepts(self.rows(sharper | what, seed.outcome)):
                    break
                where = sharper
            terms = self.tests.residuals(seed.contrast) * (happened - rows.chance) * (kept is None or kept)
            objective = Association(terms.astype(np.float32))
            where = self._polish(
                objective, where, columns, lambda own: guard.accepts(Rows(happened & own, own, rows.chance))
            )
        among = self.grid.inside(where)

        def accepts(own: Bools) -> bool:
            return guard.accepts(Rows(own & among, among, outcomes.chance(seed.outcome, own.view(np.int8))))

        return where | (
            self._polish(abundance.within(among), what, np.array([seed.outcome]), accepts) or what
        )

    def _polish(
        self,
        objective: Abundance | Association,
        start: Conditions,
        columns: Ints,
        accepts: Callable[[Bools], bool],
    ) -> Conditions:
        found = refine(self.grid, objective.values, start, columns, accepts)
        values = objective.values(self.grid.inside(found))
        return round_edges(self.grid, self.prior.scan.ranked.scales, values, found, columns)


def _sharpen(
    search: Search, abundance: Abundance, happened: Bools, where: Conditions, columns: Ints
) -> Conditions | None:
    """Narrow `where` by the one cut that makes the change in `happened` clearly more telling, if any does."""
    rows = np.flatnonzero(search.grid.inside(where))
    weight, kind = abundance.rows[:, rows].sum(axis=0), 2 * happened[rows] + (abundance.rows[1, rows] > 0)
    totals = np.bincount(kind, weight, 4).reshape(2, 2)
    best, found = _SHARPER * max(float(salience(totals[1], totals.sum(axis=0), True)), 1.0), None
    for j in columns.tolist():
        n_cells = search.prior.scan.ranked.scales[j].n_cells
        counts = np.bincount(4 * search.grid.cells[j, rows].astype(int) + kind, weight, 4 * n_cells)
        below = counts.reshape(-1, 2, 2).cumsum(axis=0)
        sides = np.array([below, totals - below])
        scores = np.where(
            sides.sum(axis=2).min(axis=2) > 30, salience(sides[:, :, 1], sides.sum(axis=2), True), 0
        )
        if scores.max() > best:
            is_upper, cell = np.unravel_index(scores.argmax(), scores.shape)
            allowed = (np.arange(n_cells) > cell) == is_upper
            best, found = float(scores.max()), where | {j: where.get(j, allowed) & allowed}
    return found


class _Checks:
    """A `Guard` that measures boxes by their rows."""

    def __init__(
        self, search: Search, seed: Seed, abundance: Abundance, rows: Rows, kept: Bools | None
    ) -> None:
        self.search, self.seed, self.abundance, self.kept = search, seed, abundance, kept
        self.checks_z = isinstance(search.tests, SampleTests) or rows.chance is not None
        self.guard = Guard(self._extent(rows), self._z(rows))

    def _z(self, rows: Rows) -> float:
        if not self.checks_z:
            return 0.0
        return self.search.measure(self.seed.contrast, rows, self.kept).z * np.sign(self.seed.z)

    def _extent(self, rows: Rows) -> Extent:
        totals = self.abundance.totals if rows.chance is None else self.abundance.counts(rows.among)
        share = self.search.count(rows.inside) / max(self.search.count(rows.among), 1)
        return Extent.of(self.abundance.counts(rows.inside), totals, share, rows.chance is not None)

    def is_as_sharp(self, rows: Rows) -> bool:
        return self.guard.is_as_sharp(self._extent(rows)) and self.accepts(rows)

    def accepts(self, rows: Rows) -> bool:
        return self.guard.allows(extent := self._extent(rows)) and self.guard.accepts(extent, self._z(rows))
