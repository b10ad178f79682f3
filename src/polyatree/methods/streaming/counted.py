"""What the search for regions asks of the rows, answered from counts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from polyatree._run import RunContext
from polyatree._types import Bools, Floats, Ints
from polyatree.methods.designs.design import Contrast, Effect
from polyatree.methods.designs.strata import Counted, CountedSamples
from polyatree.methods.regions.candidates import Rows, Search, Seed
from polyatree.methods.regions.effects import allow_for_search, cross_fitted_optimism
from polyatree.methods.regions.objectives import Abundance
from polyatree.methods.scan.boxes import Conditions
from polyatree.methods.scan.scan import Sums
from polyatree.methods.streaming.nearby import Overlaps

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


def counted_effect(
    search: CountedSearch, seed: Seed, conditions: Conditions, margin: float, rng: np.random.Generator
) -> tuple[float, float]:
    """As `honest_effect`. How far edges follow whole samples' quirks is measured in the sampled rows."""
    rows, abundance = search.rows(conditions, -1), search.abundance(seed.contrast)
    plain, design = search.measure(seed.contrast, rows), search.tests.layout.design
    n_edges = sum(min(int(np.diff(allowed).sum()), 2) for allowed in conditions.values())
    z = max(abs(plain.z), 1)
    optimism = n_edges * min(plain.sd, abs(plain.size) / z) * np.clip(_EDGE_GAIN / z, *_EDGE_OPTIMISM)
    if isinstance(search.counted, CountedSamples):
        seen = search.sample.measure(seed.contrast, search.sample.rows(conditions, -1))
        informed = min(plain.sd / seen.sd, 1) ** 2
        counting = min((1 / (abundance.counts(rows.inside) + 0.5)).sum() / plain.sd**2, 1)
        optimism *= counting * (1 - informed)
        optimism += informed * cross_fitted_optimism(search.sample, seed, conditions, seen, rng)
    return allow_for_search(plain, float(optimism), margin, design)
