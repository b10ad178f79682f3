"""The same tests, from counts alone. A stratum is the rows that share a group, a sample and a block."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from polyatree._run import RunContext
from polyatree._types import Floats, Ints
from polyatree.methods.designs import rows
from polyatree.methods.designs.design import Contrast, Effect, Layout, block_means
from polyatree.methods.designs.samples import SampleTests
from polyatree.methods.scan.scan import Scan, Sums

_MANY = 100  # A Poisson count with a larger mean is as good as normal.


@dataclass(frozen=True, eq=False)
class Strata:
    layout: Layout  # With one row for each stratum.
    counts: Ints

    def by_unit(self, counts: Ints | Floats) -> Floats:
        return np.bincount(self.layout.unit, counts, len(self.layout.design.sizes)).astype(float)

    def of_rows(self, stratum: Ints) -> Layout:
        """The layout of some rows, from each one's stratum."""
        layout, unit = self.layout, self.layout.unit[stratum]
        design = replace(layout.design, sizes=np.bincount(unit, minlength=len(layout.design.sizes)))
        if design.samples is not None:
            return replace(layout, design=design, unit=unit)
        dose = None if layout.dose is None else layout.dose[stratum]
        return Layout.of_rows(design, layout.group[stratum], dose, layout.block[stratum])

    def sides(self, residual: Floats) -> Floats:
        """(strata, 2): what a row counts for on each side of a contrast, as in `Abundance`."""
        sides = np.maximum([-residual, residual], 0)
        return sides.T * (sides @ self.counts) / (sides**2 @ self.counts + 1e-300)


class CountedRows:
    """Independent rows. Each contrast has four lanes: its two sides, the residual label and its variance."""

    def __init__(self, strata: Strata) -> None:
        self.strata, contrasts = strata, strata.layout.design.contrasts
        self.regressors = {c: rows.fit_regressor(strata.layout, c, None, strata.counts) for c in contrasts}
        self.lanes: Floats | None = np.hstack(
            [
                np.c_[strata.sides(each.residual.astype(float)), each.residual, each.variance]
                for each in self.regressors.values()
            ]
        )

    def residuals(self, contrast: Contrast) -> Floats:
        """(strata,) of each of their rows."""
        return self.regressors[contrast].residual.astype(float)

    def observe(self, scan: Scan, sums: Sums) -> Floats:
        """(contrasts, tests) z statistics."""
        is_adjusted, z = bool(self.strata.layout.block.any()), []
        for i, regressor in enumerate(self.regressors.values()):
            scale = rows.scale_of(scan, regressor, sums.lane(4 * i + 3))
            z.append(rows.z_of(sums.lane(4 * i + 2), scale, is_adjusted)[:, 0])
        return np.array(z)

    def sides(self, number: int, sums: Floats) -> Floats:
        """(tests, 2) from some `sums` of the lanes, for one contrast."""
        return sums[:, 4 * number : 4 * number + 2]

    def measure(self, contrast: Contrast, inside: Floats, among: Floats) -> Effect:
        """From each stratum's rows `inside` a box, and those that it is `among`."""
        is_trend = self.strata.layout.dose is not None
        return rows.measure_counts(self.regressors[contrast], inside, among, is_trend=is_trend)


class Resampled(rows.RowTests):
    """A sample's tests, whose shuffles stand in for those of all the rows.

    Under a shuffle, each sampled row stands for many, whose residual labels add up to a random number. It is
    drawn with their variance and skewness: as a Poisson count where a group is rare, and otherwise normal.
    """

    def __init__(self, layout: Layout, counted: CountedRows, scan: Scan) -> None:
        super().__init__(layout, None)
        self.counted, self.scan = counted, scan

    def _moment(self, contrast: Contrast, order: int) -> Floats:
        """(rows,) of the sum that each stands for."""
        strata, block = self.counted.strata, self.layout.block
        totals = np.bincount(strata.layout.block, strata.counts * self.counted.residuals(contrast) ** order)
        return (totals / np.bincount(block))[block]

    def shuffled(self, n: int, run: RunContext) -> Iterator[Floats]:
        block, ones = self.layout.block, np.ones(len(self.layout.block))
        restored = np.sqrt(1 + 1 / np.maximum(np.bincount(block) - 1, 1))[block]  # What centring takes.
        for number, contrast in enumerate(self.contrasts):
            variance, third = self._moment(contrast, 2), self._moment(contrast, 3)
            if number == len(self._scales):
                weights = self.scan.sum_lanes(variance[:, None].astype(np.float32), run.part(0), squares=True)
                self._scales.append(rows.scale_of(self.scan, self.counted.regressors[contrast], weights))
            is_rare = variance**3 < _MANY * third**2
            step, lanes = third[is_rare] / variance[is_rare], np.empty((n, len(block)), np.float32)
            for lane in lanes:
                lane[:] = run.rng.standard_normal(len(block), np.float32) * np.sqrt(variance)
                lane[is_rare] = step * run.rng.poisson(variance[is_rare] / step**2)
                lane[:] = (lane - block_means(lane, block, ones)) * restored
            sums = self.scan.sum_lanes(np.ascontiguousarray(lanes.T), run.part(1 / len(self.contrasts)))
            yield rows.z_of(sums, self._scales[number], self.is_adjusted)


class CountedSamples:
    """Each stratum is one sample's part in a group, and has a lane of its own."""

    lanes = None

    def __init__(self, strata: Strata, tests: SampleTests | None = None) -> None:
        """Effects need the variances that `observe` fits, or else `tests` that have fitted theirs."""
        self.strata, self._own = strata, SampleTests(strata.layout, None, strata.counts)
        self.tests = tests or self._own

    def residuals(self, contrast: Contrast) -> Floats:
        return self._own.residuals(contrast) / self.strata.counts

    def observe(self, scan: Scan, sums: Sums) -> Floats:
        order = np.argsort(self.strata.layout.unit)
        return self.tests.fit(Sums(sums.inside[:, order], sums.among[:, order], None, None), scan.n_boxes)

    def sides(self, number: int, sums: Floats) -> Floats:
        return sums @ self.strata.sides(self.residuals(self.tests.contrasts[number]))

    def measure(self, contrast: Contrast, inside: Floats, among: Floats) -> Effect:
        return self.tests.measure_counts(contrast, self.strata.by_unit(inside), self.strata.by_unit(among))


Counted = CountedRows | CountedSamples
