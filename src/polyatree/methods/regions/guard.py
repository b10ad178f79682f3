"""The steps that likelihood alone would wrongly take.

It would let a sharp difference spread into a broad one, and a slight one over the bulk of the rows. And a sum
over rows cannot tell a group's difference from one sample's quirk, nor from what given columns explain.
"""

from typing import NamedTuple

from polyatree._types import Floats
from polyatree.methods.regions.objectives import salience

BULK = 0.6  # A box with more of the rows only mirrors a difference in the rest.
# Judgements: a box this salient may not both fall under that share of its salience and grow so many times.
_SHARP, _KEPT_SALIENCE, _SPREADING, _SPREADING_IF_GIVEN = 5.0, 0.9, 3.0, 2.0
KEPT_Z, _AMPLE_Z = 0.93, 5.0  # With samples, a step must leave this share of the best z, or this much.


class Extent(NamedTuple):
    salience: float
    size: float  # It grows with the box, and with the rows that the box is among.
    is_bulk: bool
    has_given: bool

    @classmethod
    def of(cls, counts: Floats, totals: Floats, share: float, has_given: bool = False) -> "Extent":
        """From each side's `counts` in a box that holds a `share` of the rows."""
        size = float(counts.sum() * totals.sum())
        return cls(float(salience(counts, totals, has_given)), size, share > BULK, has_given)


class Guard:
    """Remembers the best of the boxes that one search has passed through. A z of 0 is never checked."""

    def __init__(self, start: Extent, z: float) -> None:
        self._may_be_bulk, self._sharpest, self._best_z = start.is_bulk, start, z

    def is_as_sharp(self, extent: Extent) -> bool:
        return extent.salience >= _KEPT_SALIENCE * self._sharpest.salience

    def allows(self, extent: Extent) -> bool:
        has_spread = extent.size > self._sharpest.size * (
            _SPREADING_IF_GIVEN if extent.has_given else _SPREADING
        )
        if self._sharpest.salience > _SHARP and has_spread and not self.is_as_sharp(extent):
            return False
        return self._may_be_bulk or not extent.is_bulk

    def accepts(self, extent: Extent, z: float) -> bool:
        """Whether to move to a box, whose z has the sign that the search's start had."""
        if not self.allows(extent) or z < min(KEPT_Z * self._best_z, _AMPLE_Z):
            return False
        self._best_z, self._sharpest = max(self._best_z, z), max(self._sharpest, extent)
        return True
