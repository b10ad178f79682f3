"""How sure a refined box is, on the rows that earlier regions leave."""

from functools import cache
from typing import NamedTuple

import numpy as np

from polyatree._run import RunContext
from polyatree._types import Bools
from polyatree.methods.designs.rows import RowTests
from polyatree.methods.designs.samples import SampleTests
from polyatree.methods.regions import objectives
from polyatree.methods.regions.candidates import Rows, Search, Seed
from polyatree.methods.regions.discoveries import Discoveries
from polyatree.methods.regions.guard import BULK, KEPT_Z
from polyatree.methods.regions.region import LEVEL
from polyatree.methods.scan.boxes import Conditions, Family
from polyatree.methods.scan.evidence import log_factor, z_of
from polyatree.methods.scan.verdict import bound

DOUBTFUL = 0.6  # No region is kept with a larger p-value.

_LEAST_NEW = 0.6  # The share of a region's rows that must be in no earlier region.
# With samples, the verdict is mostly the work of one population's many boxes, and no single one is as sure.
# So the first region needs only this multiple of the level. The verdict still guards against a false one.
_FIRST = 3
_BROAD = 0.15  # Of all rows.


class Candidate(NamedTuple):
    seed: Seed
    conditions: Conditions
    seed_z: float  # As `measure` gives it.
    z: float
    rows: int
    share: float
    credit: dict[int, float]

    @property
    def lead(self) -> int:
        return max(self.credit, key=self.credit.__getitem__)


class Standing(NamedTuple):
    """A candidate, judged on the rows that earlier regions leave."""

    candidate: Candidate
    p_value: float
    log_evidence: float
    z: float
    margin: float  # Its z, less the least that would be listed.
    salience: float
    in_company: bool = False


class Taken:
    """The rows of earlier regions. A narrow region uses its rows up; a broad one can hold others."""

    def __init__(self, search: Search) -> None:
        self._count, self.free = search.count, search.rows({}, -1).among
        self.broad: list[Bools] = []
        self.n = 0

    def add(self, rows: Rows) -> None:
        self.n += 1
        if rows.chance is None and self._count(rows.inside) > _BROAD * self._count(rows.among):
            self.broad.append(rows.inside)
        else:
            self.free &= ~(rows.inside if rows.chance is None else rows.among)

    def around(self, inside: Bools) -> Bools:
        """The free rows on the side of each broad region that has most of `inside`."""
        kept = self.free
        for region in self.broad:
            has_most = 2 * self._count(inside & kept & region) > self._count(inside & kept)
            kept = kept & (region if has_most else ~region)
        return kept


def develop(search: Search, seed: Seed, run: RunContext) -> Candidate | None:
    seed, conditions = _as_a_rise(search, seed, search.improve(seed) or seed.conditions)
    rows, abundance = search.rows(conditions, seed.outcome), search.abundance(seed.contrast)
    run.advance(1)
    if not rows.inside.any():
        return None

    def worth(own: Conditions) -> float:
        inside, among, _ = search.rows(own, seed.outcome)
        return max(objectives.log_factor(abundance.counts(inside), abundance.counts(among)), 0.0)

    whole = worth(conditions)
    others = ({k: allowed for k, allowed in conditions.items() if k != j} for j in conditions)
    credit = {j: max(whole - worth(rest), 1e-6) for j, rest in zip(conditions, others, strict=True)}
    if seed.outcome >= 0:
        credit[seed.outcome] = whole + 1e-3
    return Candidate(
        seed=seed,
        conditions=conditions,
        seed_z=search.measure(seed.contrast, search.rows(seed.conditions, seed.outcome)).z,
        z=search.measure(seed.contrast, rows).z,
        rows=int(rows.inside.sum()),
        share=float(rows.inside.sum() / rows.among.sum()),
        credit=credit,
    )


def _as_a_rise(search: Search, seed: Seed, conditions: Conditions) -> tuple[Seed, Conditions]:
    """Among given rows, fewer low values are more high ones, which is how people say it."""
    j, rows = seed.outcome, search.rows(conditions, seed.outcome)
    if j < 0 or search.grid.is_category[j] or search.grid.has_missing[j]:
        return seed, conditions
    if not (conditions[j][0] and seed.conditions[j][0]) or rows.inside.sum() < (1 - BULK) * rows.among.sum():
        return seed, conditions
    turned = seed._replace(conditions=seed.conditions | {j: ~seed.conditions[j]}, z=-seed.z)
    return turned, conditions | {j: ~conditions[j]}


def judge(search: Search, candidate: Candidate, taken: Taken | None) -> Standing | None:
    """A box has its seed's standing in the scan, as far as its own z bears that out.

    Independent rows can also vouch for it directly, at the price of its description.
    """
    seed, verdict, abundance = candidate.seed, search.verdict, search.abundance(candidate.seed.contrast)
    rows, z = search.rows(candidate.conditions, seed.outcome), abs(candidate.z)
    whole = abundance.counts(rows.inside), abundance.counts(rows.among)
    counts, totals = whole
    if taken is not None:
        if search.count(rows.inside & taken.free) <= _LEAST_NEW * search.count(rows.inside):
            return None
        kept = taken.around(rows.inside)
        free = Rows(rows.inside & kept, rows.among & kept, rows.chance)
        if np.array_equal(free.inside, free.among):
            return None
        z = float(np.clip(np.sign(candidate.z) * search.measure(seed.contrast, free).z, 0, z))
        counts, totals = abundance.counts(free.inside), abundance.counts(free.among)

    z = _as_seed(candidate, z)
    scan_z = abs(seed.z) * z / max(abs(candidate.seed_z), 1e-9)
    evidence = float(log_factor(np.array(scan_z))) + seed.log_weight
    p_value = float(verdict.adjusted_p("best_box", np.array(evidence)))
    if taken is None and isinstance(search.tests, SampleTests):
        p_value = max(p_value / _FIRST, verdict.p_value)
    margin = scan_z - z_of(verdict.least_sure("best_box") - seed.log_weight)
    if isinstance(search.tests, RowTests) and rows.chance is None:
        direct = min(objectives.log_factor(counts, totals), objectives.log_factor(*whole))
        direct -= search.grid.cost(candidate.conditions) + np.log(len(verdict.z))
        p_value, evidence = min(p_value, max(float(bound(direct)), verdict.p_value)), max(evidence, direct)
        margin = max(margin, (direct - np.log(1 / LEVEL)) / max(abs(candidate.z), 1))
    telling = min(objectives.salience(*each, rows.chance is not None) for each in (whole, (counts, totals)))
    return Standing(candidate, p_value, evidence, z, margin, float(telling))


def _as_seed(candidate: Candidate, z: float) -> float:
    """Only the seed was chosen without the labels, so a box is at best as sure as it."""
    return min(z / KEPT_Z, abs(candidate.seed_z)) if z > KEPT_Z * abs(candidate.seed_z) else z


def with_company(
    search: Search, standing: list[Standing], taken: dict[int, Taken], run: RunContext
) -> list[Standing]:
    """With samples, a box can also stand as one of many discoveries, all on the rows that are left."""
    verdict, found = search.verdict, []
    if not isinstance(search.tests, SampleTests) or verdict.p_value >= DOUBTFUL:
        return standing

    @cache
    def discoveries(outcome: int, is_left: bool) -> Discoveries:
        kept = taken[outcome].free if is_left else None
        return Discoveries.of(search.prior, search.box_z(kept, run), outcome)

    for each in standing:
        if each.candidate.seed.family in (Family.WINDOW, Family.NODE, Family.STATE):
            own, outcome = each.candidate, each.candidate.seed.outcome
            rate = float(discoveries(outcome, False).rate(np.array(_as_seed(own, abs(own.z)))))
            if outcome in taken:  # Each true region that is listed leaves room for more doubt in the next.
                rate = max(
                    rate, float(discoveries(outcome, True).rate(np.array(each.z))) / (1 + taken[outcome].n)
                )
            if (p_value := max(rate, verdict.p_value)) < each.p_value:
                each = each._replace(p_value=p_value, margin=max(each.margin, 1.2), in_company=True)
        found.append(each)
    return found
