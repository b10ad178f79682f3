"""From the scan to a short list of boxes where groups differ."""

from collections import Counter
from collections.abc import Callable

import numpy as np
from scipy.special import expit, ndtr

from polyatree._run import RunContext
from polyatree._threads import in_parallel
from polyatree.methods.designs.design import REST, TREND, Design
from polyatree.methods.regions import objectives
from polyatree.methods.regions.candidates import Rows, Search, Seed
from polyatree.methods.regions.effects import honest_effect
from polyatree.methods.regions.guard import BULK
from polyatree.methods.regions.region import INTERVAL_Z, LEVEL, Region, oriented, sides
from polyatree.methods.regions.seeds import best_seeds, choose_seeds
from polyatree.methods.regions.standing import (
    DOUBTFUL,
    Candidate,
    Standing,
    Taken,
    develop,
    judge,
    with_company,
)
from polyatree.methods.scan.boxes import Conditions
from polyatree.methods.scan.verdict import SURE, Verdict, calibrated, with_box

MAX_REGIONS = 10
_ALIKE = 10  # Boxes whose sizes differ more than so many times are different findings.


def find_regions(search: Search, at_most: float, run: RunContext) -> list[Region]:
    """Refine the seeds, and list the best. No region's probability is above `at_most`."""
    if search.verdict.p_value >= DOUBTFUL:
        return []
    found = run.part(0.5).map(develop, choose_seeds(search, run.part(0)), search)
    chosen = select(search, [each for each in found if each is not None], run.part(0))
    regions = run.part(0.5).map(describe_region, chosen, search, honest_effect, at_most)
    return [
        region for region in regions if is_large_enough(region, search.tests.layout.design, search.least_fold)
    ]


def select(search: Search, found: list[Candidate], run: RunContext) -> list[Standing]:
    """Take the most telling, judging each on the rows that earlier ones leave.

    A column that has led earlier regions counts for less, so that one difference does not fill the list.
    """
    pool = [each for each in found if each.share <= BULK + 0.05] or found
    pool = [each for each in pool if not any(_outdoes(other, each) for other in pool)]
    taken: dict[int, Taken] = {}  # By outcome.
    chosen: list[Standing] = []
    while len(chosen) < MAX_REGIONS and pool:
        judged = in_parallel(lambda each: judge(search, each, taken.get(each.seed.outcome)), pool)
        standing = [each for each in judged if each is not None and (each.z > 2 or each.p_value < DOUBTFUL)]
        if all(each.p_value > LEVEL for each in standing):
            standing = with_company(search, standing, taken, run)
        if all(each.p_value >= DOUBTFUL for each in standing):
            break
        told = Counter(each.candidate.lead for each in chosen)
        best = max(standing, key=lambda each: _rank(each, told[each.candidate.lead]))
        own = best.candidate
        taken.setdefault(own.seed.outcome, Taken(search)).add(search.rows(own.conditions, own.seed.outcome))
        chosen.append(best)
        pool = [each.candidate for each in standing if not _repeats(each.candidate, own)]
    return chosen


def look_closer(search: Search) -> Verdict:
    """The verdict with the best box near the scan's best. A small box can fall between all of the scan's."""
    seeds = closer_seeds(search)
    return with_best_box(search, seeds, in_parallel(search.improve, seeds))


def closer_seeds(search: Search) -> list[Seed]:
    is_open = search.prior.is_plain and search.verdict.log_bayes_factor <= SURE + 7
    return best_seeds(search) if is_open else []


def with_best_box(search: Search, seeds: list[Seed], refined: list[Conditions]) -> Verdict:
    verdict, found = search.verdict, -np.inf
    for seed, conditions in zip(seeds, refined, strict=True):
        if conditions:
            abundance, inside = search.abundance(seed.contrast), search.rows(conditions, -1).inside
            own = objectives.log_factor(abundance.counts(inside), abundance.totals)
            found = max(found, own - search.grid.cost(conditions) - np.log(len(verdict.z)))
    return with_box(search.tests, verdict, int(verdict.contrasts.argmax()), found)


def _rank(standing: Standing, times_told: int) -> tuple[float, float]:
    is_sure = standing.p_value <= LEVEL
    return 1 if is_sure else -standing.p_value, max(standing.salience, 1e-3 * standing.margin) / (
        1 + times_told
    )


def _outdoes(one: Candidate, other: Candidate) -> bool:
    """Of two versions of a finding on the same columns, the surer holds more of the rows that moved."""
    is_version = one.conditions.keys() == other.conditions.keys() and one.rows < _ALIKE * other.rows
    is_version &= (one.seed.contrast, one.z > 0) == (other.seed.contrast, other.z > 0)
    overlaps = is_version and all(
        (allowed & other.conditions[j]).any() for j, allowed in one.conditions.items()
    )
    return overlaps and abs(one.z) > abs(other.z) and one.rows > other.rows


def _repeats(candidate: Candidate, earlier: Candidate) -> bool:
    """Whether it is the same finding a little wider, or the stretch next to it."""
    if candidate is earlier:
        return True
    lead = earlier.lead
    if (
        not candidate.rows / earlier.rows > 1 / _ALIKE
        and candidate.conditions.keys() - earlier.conditions.keys()
    ):
        return False
    if (candidate.lead, candidate.seed.contrast, candidate.z > 0) != (
        lead,
        earlier.seed.contrast,
        earlier.z > 0,
    ):
        return False
    touching = np.convolve(earlier.conditions[lead], np.ones(3), "full")[1:-1] > 0
    shared = candidate.conditions.keys() & earlier.conditions.keys() - {lead}
    is_apart = any(not (candidate.conditions[j] & earlier.conditions[j]).any() for j in shared)
    return bool((touching & candidate.conditions[lead]).any()) and not is_apart


def _for_clearest_group(search: Search, candidate: Candidate, rows: Rows) -> Seed:
    """One group's excess is a lack in each of the others, and the search may have come upon it as that."""
    design, seed = search.tests.layout.design, candidate.seed
    if seed.contrast.against != REST or seed.contrast.group == TREND:
        return seed
    counts, totals = (design.by_group(search.count_by_unit(each)) for each in (rows.inside, rows.among))
    excess = (counts - totals * counts.sum() / totals.sum()) / np.sqrt(totals * (totals.sum() - totals) + 1.0)
    contrast = search.tests.contrasts[int(np.abs(excess).argmax())]
    z = search.measure(contrast, rows).z
    return seed._replace(contrast=contrast, z=z) if abs(z) > 0.8 * abs(candidate.z) else seed


def describe_region(
    search: Search,
    estimate: Callable[..., tuple[float, float]],
    at_most: float,
    standing: Standing,
    run: RunContext,
) -> Region:
    """`estimate` is `honest_effect`, or what stands in for it."""
    candidate, layout = standing.candidate, search.tests.layout
    rows = search.rows(candidate.conditions, candidate.seed.outcome)
    seed = _for_clearest_group(search, candidate, rows)
    effect, half_width = estimate(search, seed, candidate.conditions, standing.margin, run.rng)
    p_value = standing.p_value
    if standing.in_company:  # Others can vouch for it only if its own effect is plain.
        p_value = max(p_value, float(ndtr(-INTERVAL_Z * abs(effect) / half_width)))
    plain = search.measure(seed.contrast, rows)
    group, effect = oriented(layout.design, seed.contrast, effect + plain.correction)
    run.advance(1)
    return Region(
        conditions=candidate.conditions,
        counts=search.count_by_unit(rows.inside),
        probability=min(
            float(expit(calibrated(np.array(standing.log_evidence), np.array(p_value)))), at_most
        ),
        group=group,
        effect=effect,
        effect_sd=float(np.sqrt((half_width / INTERVAL_Z) ** 2 + plain.bias_variance)),
        credit=candidate.credit,
        p_value=p_value,
        outcome=None if rows.chance is None else seed.outcome,
        totals=None if rows.chance is None else search.count_by_unit(rows.among),
    )


def is_large_enough(region: Region, design: Design, least: float) -> bool:
    """Both the plain shares and the adjusted effect must show the fold change that was asked for."""
    shares, span = sides(design, region), 1 if design.doses is None else np.ptp(design.doses)
    return least == 1 or (max(shares) >= least * min(shares) and abs(region.effect) * span >= np.log(least))
