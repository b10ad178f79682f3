"""Which rows belong to which group and sample, and what is compared with what."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from polyatree._types import Bools, Counts, Floats, Ints

REST = -1
TREND = -1


class Contrast(NamedTuple):
    group: int  # or TREND
    against: int  # another group, or REST


@dataclass(frozen=True, eq=False)
class Design:
    """Rows are counted by unit: by a sample's part in one group, or without samples by group."""

    groups: tuple[Any, ...]
    samples: tuple[Any, ...] | None
    group_of_unit: Ints
    sizes: Ints  # (units,) rows
    reference: int | None = None
    subjects: Ints | None = None  # (units,) Units with one number are the same sample, and so are paired.
    trend: str | None = None  # What the number is called,
    doses: Floats | None = None  # and its mean in each unit.
    blocks: str | None = None  # What they are called.
    n_blocks: int = 1
    covariates: tuple[str, ...] = ()
    given: tuple[str, ...] = ()

    def by_group(self, counts: Counts) -> Floats:
        """(..., units) summed to (..., groups)."""
        return counts @ np.eye(len(self.groups))[self.group_of_unit]

    @property
    def pooled(self) -> Contrast:
        """All other groups against the reference, or against the first."""
        return Contrast(TREND, REST) if self.trend else Contrast(REST, self.reference or 0)

    @property
    def contrasts(self) -> list[Contrast]:
        if self.trend:
            return [Contrast(TREND, REST)]
        groups = range(len(self.groups))
        if self.reference is None and len(groups) > 2:
            return [Contrast(group, REST) for group in groups]
        return [Contrast(group, self.reference or 0) for group in groups if group != (self.reference or 0)]


@dataclass(frozen=True, eq=False)
class Layout:
    """A design's arrays. Its members, which are independent, are the units, or without samples the rows."""

    design: Design
    unit: Ints  # (rows,)
    group: Ints  # (members,)
    dose: Floats | None  # (members,)
    block: Ints  # (members,) Labels are shuffled only within a block.
    covariates: Floats  # (members, terms); with samples only
    is_unpaired: Bools  # (members,) in a study that has pairs

    @classmethod
    def of_rows(cls, design: Design, group: Ints, dose: Floats | None, block: Ints) -> "Layout":
        """Where there are no samples."""
        return cls(design, group, group, dose, block, np.empty((len(group), 0)), np.zeros(len(group), bool))

    def regressor(self, contrast: Contrast) -> tuple[Floats, Bools]:
        """Each member's value of what is tested, and whether it takes part."""
        everyone = np.ones(len(self.group), bool)
        if self.dose is not None:
            return self.dose, everyone
        if contrast.group == REST:
            return (self.group != contrast.against).astype(float), everyone
        is_own = self.group == contrast.group
        return is_own.astype(float), is_own | (self.group == contrast.against) | (contrast.against == REST)


class Effect(NamedTuple):
    """A contrast's log odds ratio of being in a box, or for a trend its slope."""

    size: float
    sd: float
    quantile: float  # How many sds a 95% interval reaches each way.
    z: float  # The test statistic, on the normal scale.
    bias: float = 0.0  # Of `size`, where samples have too few rows in the box. It is towards no effect,
    bias_variance: float = 0.0  # so it matters to a reported size, and not to a test.

    @property
    def correction(self) -> float:
        """What a reported size gains. It never moves towards 0."""
        return -self.bias if self.bias * self.size < 0 else 0.0


def block_means(values: Floats, block: Ints, weight: Floats) -> Floats:
    """(members,) the weighted mean of each one's block."""
    return (np.bincount(block, values * weight) / np.maximum(np.bincount(block, weight), 1e-300))[block]
