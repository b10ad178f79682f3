"""What was found in a sample, measured again on all the rows.

Given columns and rows' covariates are adjusted for in the sample alone. An adjusted effect is then the
sample's, plus the change in the plain effect from the sample to all the rows (Chen and Chen 2000), and it
keeps the sample's interval.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from polyatree._types import Floats
from polyatree.methods.designs.design import Contrast, Effect
from polyatree.methods.designs.strata import Counted
from polyatree.methods.regions.candidates import Search
from polyatree.methods.regions.findings import Sizes
from polyatree.methods.regions.region import INTERVAL_Z, Region, contrast_of
from polyatree.methods.scan.boxes import Conditions
from polyatree.methods.scan.evidence import log_factor
from polyatree.methods.streaming.passes import Counts
from polyatree.methods.tree import Tree

_CONFIRMED_Z, _KEPT_Z = 2.5, 0.8  # All the rows must show this much, or this share of the sample's z.


def boxes_of(regions: list[Region]) -> list[Conditions]:
    """For each region, its rows and then those that it is a share of."""
    among = (
        {j: own for j, own in each.conditions.items() if each.outcome not in (None, j)} for each in regions
    )
    return [box for region, where in zip(regions, among, strict=True) for box in (region.conditions, where)]


class Tally(NamedTuple):
    """Counts of `boxes_of` some regions, with the tests for those rows."""

    tests: Counted
    counts: Counts

    def of_region(self, number: int, contrast: Contrast) -> Effect:
        return self.tests.measure(contrast, *self.counts.boxes[2 * number : 2 * number + 2])

    def of_cut(self, parent: int, right: int, contrast: Contrast) -> Effect:
        return self.tests.measure(contrast, self.counts.nodes[right], self.counts.nodes[parent])

    def shift(self, column: int, contrast: Contrast) -> float:
        """The difference of the means, or a trend's slope."""
        residual, layout = self.tests.residuals(contrast), self.tests.strata.layout
        sides, present = np.maximum([-residual, residual], 0), self.counts.present[column]
        if not (sides @ present).all():
            return np.nan
        signed = np.diff(sides / (sides @ present)[:, None], axis=0)[0]
        if layout.dose is not None:
            signed /= signed @ (
                present * (layout.dose[layout.unit] if layout.design.samples else layout.dose)
            )
        return float(signed @ self.counts.sums[column])


@dataclass(frozen=True, eq=False)
class Recount:
    whole: Tally
    sample: Tally | None  # Only where the sample adjusts for columns.

    def region(self, number: int, region: Region, search: Search) -> Region | None:
        """None if all the rows do not bear out what `search` found."""
        contrast, sign = contrast_of(search.tests.layout.design, region)
        sign *= np.sign(region.effect)
        seen = search.measure(
            contrast, search.rows(region.conditions, -1 if region.outcome is None else region.outcome)
        )
        plain = self.whole.of_region(number, contrast)
        if self.sample is not None:
            plain = seen._replace(size=seen.size + plain.size - self.sample.of_region(number, contrast).size)
        seen, plain = (each._replace(size=each.size + each.correction) for each in (seen, plain))
        if sign * plain.size <= 0 or sign * plain.z < min(_CONFIRMED_Z, _KEPT_Z * sign * seen.z):
            return None
        # The search saw this share of the information, and so much of its luck is left.
        ratio = min(plain.sd / seen.sd, 1)
        luck = max(sign * seen.size - abs(region.effect), 0) * ratio**2
        quantile = (1 - ratio) * plain.quantile + ratio * INTERVAL_Z * region.effect_sd / seen.sd
        size = max(abs(plain.size) - luck, abs(plain.size) / 4)
        inside, among = map(self._by_unit, self.whole.counts.boxes[2 * number : 2 * number + 2])
        return replace(
            region,
            counts=inside.astype(int),
            totals=None if region.totals is None else among.astype(int),
            effect=float(np.copysign(size, region.effect)),
            effect_sd=float(quantile * plain.sd / INTERVAL_Z),
        )

    def _by_unit(self, counts: Floats) -> Floats:
        return self.whole.tests.strata.by_unit(counts)

    def tree(self, tree: Tree, at_most: float) -> Tree:
        """No cut's probability is above `at_most`."""
        probability, effect = tree.details["probability"].copy(), tree.details["effect"].copy()
        contrasts = self.whole.tests.strata.layout.design.contrasts
        for right in range(2, len(tree.parent), 2):
            cut = int(tree.parent[right]), right
            effects = {contrast: self.whole.of_cut(*cut, contrast) for contrast in contrasts}
            contrast = max(effects, key=lambda each: abs(effects[each].z))
            if self.sample is None:
                probability[cut[0]] = min(expit(log_factor(np.array(effects[contrast].z))), at_most)
            size = probability[cut[0]] * abs(effects[contrast].size)
            if self.sample is not None:
                size += effect[cut[0]] - probability[cut[0]] * abs(self.sample.of_cut(*cut, contrast).size)
            effect[cut[0]] = abs(size)
        counts = np.array(list(map(self._by_unit, self.whole.counts.nodes)))
        return replace(
            tree, counts=counts, details=tree.details | {"probability": probability, "effect": effect}
        )

    def sizes(self, sizes: Sizes) -> Sizes:
        contrasts, shifts = self.whole.tests.strata.layout.design.contrasts, sizes.column_shift.copy()
        for j in np.flatnonzero(~np.isnan(sizes.column_p)).tolist():
            contrast = contrasts[sizes.column_contrast[j]]
            adjustment = 0 if self.sample is None else shifts[j] - self.sample.shift(j, contrast)
            shifts[j] = self.whole.shift(j, contrast) + adjustment
        return replace(sizes, column_shift=shifts)
