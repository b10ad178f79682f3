"""What a box is worth, as a sum over the rows inside it."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from polyatree._types import Bools, Floats

_TAIL_Z = 3.1  # A fold change is judged by its least plausible size, at about the 0.1% level on each side.
_GENEROSITY = 0.2  # A judgement: edges lean this far outward, so that a region holds most of what moved.


@dataclass(frozen=True, eq=False)
class Abundance:
    """The log likelihood of the labels, with one mix of the two sides inside and another outside.

    A row counts for the side that its residual label is on. Without any adjustment each counts as 1.
    """

    rows: Floats  # (2, rows)
    totals: Floats  # (2,)
    least_fold: float = 1.0

    @classmethod
    def of(cls, residual: Floats, least_fold: float = 1.0) -> "Abundance":
        sides = np.maximum([-residual, residual], 0)
        sides *= (sides.sum(axis=1, dtype=float) / (np.square(sides).sum(axis=1, dtype=float) + 1e-300))[
            :, None
        ]
        return cls(sides, sides.sum(axis=1, dtype=float), least_fold)

    def within(self, kept: Bools) -> "Abundance":
        rows = self.rows * kept
        return Abundance(rows, rows.sum(axis=1, dtype=float), self.least_fold)

    def counts(self, inside: Bools) -> Floats:
        return np.dot(self.rows, inside.astype(np.float32)).astype(float)

    def values(self, inside: Bools) -> Floats:
        return self.log_ratios(self.counts(inside)).astype(np.float32) @ self.rows

    def log_ratios(self, counts: Floats) -> Floats:
        """(2,): what a row of each side adds to a box that has those `counts`."""
        totals = self.totals + 1e-9
        within, without = (each + totals / totals.min() for each in (counts, np.maximum(totals - counts, 0)))
        within, without = within / within.sum(), without / without.sum()
        ratio = np.log(within / without)
        ratio -= _GENEROSITY * (without @ ratio)
        more = int(ratio.argmax())  # Rows at a smaller fold change than was asked for must lose.
        if self.least_fold > 1:
            ratio[1 - more] = min(
                ratio[1 - more], -ratio[more] * self.least_fold * totals[more] / totals[1 - more]
            )
        return ratio


@dataclass(frozen=True, eq=False)
class Association:
    """The log likelihood, to second order, of one effect inside the box and none outside."""

    terms: Floats  # (rows,) the residual label times the residual outcome

    def values(self, inside: Bools) -> Floats:
        own = self.terms[inside]
        slope = own.sum() / (own @ own + 1e-30)
        return slope * self.terms - (1 - _GENEROSITY) * slope**2 / 2 * self.terms**2


def log_factor(inside: Floats, totals: Floats) -> float:
    """The log Bayes factor for the two sides being mixed differently `inside` and outside."""
    prior = np.maximum(2 * totals / max(totals.sum(), 1e-9), 0.5)

    def log_labels(counts: Floats) -> float:
        each = (gammaln(prior + np.maximum(counts, 0)) - gammaln(prior)).sum()
        return float(each + gammaln(prior.sum()) - gammaln(prior.sum() + counts.sum()))

    return log_labels(inside) + log_labels(totals - inside) - log_labels(totals)


def salience(inside: Floats, totals: Floats, by_odds: bool = False) -> Floats:
    """How telling (..., 2) counts are: their least plausible log fold change, times the log of their rows.

    Size counts only through its logarithm, so a rare population with a large fold change comes before
    a broad, slight shift. `by_odds` also rewards leaving out rows that are never inside.
    """
    inside, totals = np.maximum(inside, 0), totals - inside + 3 if by_odds else totals
    least = np.maximum(np.sqrt(inside) - _TAIL_Z / 2, 0.1) ** 2 / (np.abs(totals) + 1e-9)
    most = (np.sqrt(inside + 1) + _TAIL_Z / 2) ** 2 / (np.abs(totals) + 1e-9)
    return np.log(least / most[..., ::-1]).max(axis=-1) * np.log(2 + inside.sum(axis=-1))
