"""Which of the scan's boxes the search for regions starts from."""

from itertools import pairwise

import numpy as np

from polyatree._run import RunContext
from polyatree._types import Floats, Ints
from polyatree.methods.designs.samples import SampleTests
from polyatree.methods.regions.candidates import Search, Seed
from polyatree.methods.regions.discoveries import Discoveries, of_trees
from polyatree.methods.regions.objectives import salience
from polyatree.methods.scan.boxes import Family

_SEEDS = 8  # For each reason to look at a box.
_NEAR_BEST = 2.0  # In log evidence: where no box is sure, those this near the best are looked at.
_MOST_CONTRASTS = 8


def choose_seeds(search: Search, run: RunContext) -> list[Seed]:
    """The surest boxes and the sharpest, of single columns and of the rest, and no two from one place."""
    prior, verdict, scan = search.prior, search.verdict, search.prior.scan
    n_boxes, evidence = scan.n_boxes, search.box_evidence()
    sheet = np.repeat(np.arange(len(prior.family)), np.diff(prior.first))
    is_worthy = (verdict.adjusted_p("best_box", evidence) < 0.3) | (evidence > evidence.max() - _NEAR_BEST)
    is_discovery = np.zeros_like(is_worthy)
    if isinstance(search.tests, SampleTests) and verdict.p_value < 0.2 and scan.outcomes is None:
        z = search.box_z(None, run)
        is_discovery = (Discoveries.of(prior, z).rate(z) < 0.1) & of_trees(prior) & (np.abs(z) > 2.5)
        is_worthy |= is_discovery
    contrast, box = np.nonzero(is_worthy & (np.abs(verdict.z[:, :n_boxes]) > 1))
    z, sheet = verdict.z[contrast, box], sheet[box]
    starts = np.concatenate([each.inside[:, 2] for each in scan.boxes.sheets])[box]
    is_single, column = prior.family[sheet] == Family.WINDOW, prior.column[sheet]
    kind = np.where(is_single | (column < 0), sheet, sheet % 3)  # With given columns, three boxes an outcome.
    place = np.ravel_multi_index(
        [contrast, column + 1, kind, (starts > 0) & (column >= 0), z > 0],
        [len(verdict.z), len(search.grid.cells) + 1, len(prior.family) + 3, 2, 2],
    )

    chosen: list[int] = []
    for score in (evidence[contrast, box], _saliences(search, contrast, box, run)):
        order = np.argsort(-score, kind="stable")
        order = order[np.sort(np.unique(place[order], return_index=True)[1])]
        n = _SEEDS if verdict.p_value < 0.2 else 1
        chosen += [*order[is_single[order]][:n], *order[~is_single[order]][: n * (2 - is_single.any())]]
        chosen += list(order[is_discovery[contrast[order], box[order]]][:n])
    pairs = [(int(contrast[i]), int(box[i])) for i in chosen]
    pairs += _best_boxes(search) if prior.is_plain and verdict.p_value < 0.2 else []
    return _seeds(search, pairs) + _label_sets(search)


def best_seeds(search: Search) -> list[Seed]:
    return _seeds(search, _best_boxes(search))


def _best_boxes(search: Search) -> list[tuple[int, int]]:
    """The best of each of the best few tables, under the contrast with most evidence."""
    prior, contrast = search.prior, int(search.verdict.contrasts.argmax())
    evidence = prior.weigh_tests(search.verdict.z[contrast, :, None])[:, 0]
    best = np.array([start + evidence[start:stop].argmax() for start, stop in pairwise(prior.first)])
    best = best[prior.family != Family.CUT]
    return [(contrast, int(box)) for box in best[np.argsort(-evidence[best])[:_SEEDS]]]


def _seeds(search: Search, pairs: list[tuple[int, int]]) -> list[Seed]:
    """From the numbers of contrasts and boxes."""
    prior, z, seeds = search.prior, search.verdict.z, []
    for contrast, box in dict.fromkeys(pairs):
        sheet, conditions = prior.scan.box(box)
        outcome = sheet.column if sheet.family == Family.STATE else -1
        if conditions and (outcome < 0 or outcome in conditions):
            weight, own = float(prior.log_weight[box] - np.log(len(z))), search.tests.contrasts[contrast]
            seeds.append(Seed(own, conditions, outcome, float(z[contrast, box]), weight, sheet.family))
    return seeds


def _saliences(search: Search, contrast: Ints, box: Ints, run: RunContext) -> Floats:
    """Of some boxes, under the contrasts that have most evidence."""
    scores = np.full(len(box), -np.inf)
    counted = [c for c in np.argsort(-search.verdict.contrasts)[:_MOST_CONTRASTS] if (contrast == c).any()]
    for number in counted if search.verdict.p_value < 0.2 else []:
        sums, own = search.box_sums(number, run), contrast == number
        scores[own] = salience(sums.inside[box[own]], sums.among[box[own]], sums.expected is not None)
    return scores


def _label_sets(search: Search) -> list[Seed]:
    """Many labels that are each too rare to show a difference can show one together."""
    scan, verdict, seeds = search.prior.scan, search.verdict, []
    if isinstance(search.tests, SampleTests) or scan.outcomes is not None or verdict.p_value > 0.2:
        return []
    many = [j for j, scale in enumerate(scan.ranked.scales) if len(scale.categories) > 8]
    for j in sorted(many, key=lambda j: -verdict.columns[:, j].max())[:_SEEDS]:
        z = verdict.z[:, search.prior.first[j] : search.prior.first[j + 1]]
        own = int((z**2).sum(axis=1).argmax())
        for sign in (1, -1):
            if 0 < (allowed := sign * z[own] > 0.9).sum() < len(allowed):
                seeds.append(
                    Seed(search.tests.contrasts[own], {j: allowed}, -1, sign * 1e-9, -50.0, Family.WINDOW)
                )
    return seeds
