"""What `compare` returns."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from polyatree._checks import check_number
from polyatree._run import start_run
from polyatree._types import Bools, Floats
from polyatree.columns.annotated import with_annotations
from polyatree.columns.fitted import FittedColumns
from polyatree.columns.ranks import RankScale
from polyatree.columns.table import as_table
from polyatree.engines.base import Engine
from polyatree.engines.partition import Partition
from polyatree.io.gatingml import write_gates
from polyatree.io.parts import Parts, as_it_is, is_dask
from polyatree.methods.designs.design import REST, TREND, Design
from polyatree.methods.regions.findings import Findings, Sizes
from polyatree.methods.regions.patterns import Pattern
from polyatree.methods.regions.region import Region, sides
from polyatree.methods.regions.search import MAX_REGIONS
from polyatree.methods.scan.bins import Columns, Ranked
from polyatree.methods.tree import Tree
from polyatree.models.scanning import ScanningTree
from polyatree.tasks.compare.fitting import Pending
from polyatree.tasks.compare.tables import Contents, gate, profile_table
from polyatree.tasks.result import Result

_MOST_LABELS = 12  # A short rule names only the commonest few of more.
_QUANTILES = 255  # Of each part, for a median of all.


class ComparisonDetails(NamedTuple):
    """What reports and commands read of a comparison, beyond its public attributes."""

    columns: FittedColumns  # All that were given, those set aside too.
    design: Design
    names: tuple[str, ...]  # The compared columns,
    scales: tuple[RankScale, ...]  # and the cells that regions are made of.
    regions: tuple[Region, ...]
    patterns: tuple[Pattern, ...]
    has_sizes: bool
    preview: pd.DataFrame  # Some rows of each group, for plots,
    preview_group: Any  # and their groups' numbers.
    cautions: tuple[str, ...]
    source: dict[str, Any]  # What the reader recorded.
    most_regions: int = MAX_REGIONS

    def chosen(self, fdr: float) -> list[Region]:
        check_number("fdr", fdr, 0, 1, ends="(]")
        doubts = (1 - each.probability if each.p_value is None else each.p_value for each in self.regions)
        return [region for region, doubt in zip(self.regions, doubts, strict=True) if doubt <= fdr]

    def rule(self, region: Region, most: int | None = _MOST_LABELS) -> str:
        order = sorted(region.conditions, key=lambda j: (j != region.outcome, -region.credit[j]))
        first, *rest = (
            self.scales[j].describe_cells(self.names[j], region.conditions[j], most) for j in order
        )
        return (
            f"{first} {'and' if region.outcome is None else 'among'} {' and '.join(rest)}" if rest else first
        )

    def totals(self, region: Region) -> Any:
        """(units,) the rows that a region's shares are of."""
        return self.design.sizes if region.totals is None else region.totals

    def sides(self, region: Region) -> tuple[float, float]:
        return sides(self.design, region)


@dataclass(eq=False, repr=False)
class Comparison(Result):
    """Whether groups differ, by how much, and where.

    Attributes
    ----------
    p_value : float or None
        The verdict: how often shuffled labels would show as much of a difference. None with
        `n_permutations=0`, and with the papers' method unless permutations are asked for.
    prob_null, prior_null : float
        The posterior and prior probabilities that the groups differ nowhere.
    log_bayes_factor : float
        For a difference, against none.
    log_evidence : float
        Against the pooled fit if the model has `contrast`, and otherwise against the base measure.
    distance, distance_low, distance_high : float
        Total variation, the share of rows that would have to move, and its 95% interval. Of several
        contrasts it is the largest.
    groups : Series
        Each group's number of rows.
    importance : Series
        Each column's share of the evidence for a difference, largest first.
    tree : Tree
        A tree of cuts, each with its probability of a difference and its effect.
    model, partition, engine, base
        What was used, given or chosen.
    diagnostics : dict
        How many boxes and permutations were tried, or an explicit engine's own figures.
    """

    prob_null: float
    prior_null: float
    log_bayes_factor: float
    log_evidence: float
    p_value: float | None
    model: ScanningTree
    partition: Partition
    engine: Engine
    base: str
    diagnostics: dict[str, float]
    _design: Design
    _columns: FittedColumns
    _found: Findings | Pending
    _preview: pd.DataFrame
    _preview_group: Any
    _cautions: tuple[str, ...] = ()
    _source: dict[str, Any] = field(default_factory=dict)

    @property
    def _details(self) -> ComparisonDetails:
        found = self._findings
        return ComparisonDetails(
            columns=self._columns,
            design=self._design,
            names=found.tree.cube.names,
            scales=found.scales,
            regions=found.regions,
            patterns=found.patterns,
            has_sizes=found.sizes is not None,
            preview=self._preview,
            preview_group=self._preview_group,
            cautions=self._cautions,
            source=self._source,
        )

    @property
    def _findings(self) -> Findings:
        if isinstance(self._found, Pending):
            with start_run("Finding regions", 0, self._found.n_jobs, self._found.progress) as run:
                self._found = self._found.findings(run)[0]
        return self._found

    @property
    def _sizes(self) -> Sizes:
        if self._findings.sizes is None:
            raise ValueError("this comparison was saved before distances were measured; run compare again")
        return self._findings.sizes

    @property
    def _largest_distance(self) -> list[float]:
        sizes = self._findings.sizes
        return [np.nan] * 3 if sizes is None else sizes.distances[sizes.distances[:, 0].argmax()].tolist()

    @property
    def distance(self) -> float:
        return self._largest_distance[0]

    @property
    def distance_low(self) -> float:
        return self._largest_distance[1]

    @property
    def distance_high(self) -> float:
        return self._largest_distance[2]

    @property
    def groups(self) -> pd.Series:
        sizes = self._design.by_group(self._design.sizes).astype(int)
        return pd.Series(sizes, pd.Index(self._design.groups, name="group", tupleize_cols=False), name="rows")

    @property
    def tree(self) -> Tree:
        return self._found.tree

    @property
    def importance(self) -> pd.Series:
        shares = pd.Series(self._findings.importance, self.tree.cube.names, name="importance")
        shares = shares.reindex(pd.Index(self._columns.names, name="column"), fill_value=0.0)
        return shares.sort_values(ascending=False, kind="stable")

    def regions(self, fdr: float = 0.05) -> pd.DataFrame:
        """Boxes where the groups differ, most telling first.

        `effect` is the log odds ratio of being in the box, for `group` against the reference or the rest, or
        a trend's change in log odds per unit. It and its 95% interval allow for the search.

        Parameters
        ----------
        fdr : float
            The most that the chance of listing a false region may be.

        Returns
        -------
        DataFrame
            One row a region.
        """
        details = self._details
        design, regions = details.design, details.chosen(fdr)
        effect, low, high = np.array([(each.effect, *each.interval) for each in regions]).reshape(-1, 3).T
        counts = np.array([region.counts for region in regions]).reshape(-1, len(design.sizes))
        totals = np.array([details.totals(region) for region in regions]).reshape(counts.shape)
        columns = {
            "rule": pd.Series([details.rule(region) for region in regions], dtype=str),
            "probability": np.array([region.probability for region in regions], float),
            "group": pd.Series([design.groups[region.group] for region in regions], dtype=object),
            "effect": effect,
            "effect_low": low,
            "effect_high": high,
        }
        with np.errstate(invalid="ignore"):
            for name, rows, size in zip(
                design.groups, design.by_group(counts).T, design.by_group(totals).T, strict=True
            ):
                columns |= {f"rows_{name}": rows.astype(int), f"share_{name}": rows / size}
            for name, share in zip(design.samples or (), (counts / totals).T, strict=False):
                columns[f"sample_share_{name}"] = share
        columns["p_value"] = np.array([region.p_value for region in regions], float)
        columns["full_rule"] = pd.Series([details.rule(region, None) for region in regions], dtype=str)
        return pd.DataFrame(columns).rename_axis("region")

    def contrasts(self) -> pd.DataFrame:
        """Each group against the reference, or against the rest. Of two groups, the second against the first.

        Returns
        -------
        DataFrame
            By group: `against`, a `p_value` that allows for the number of groups, and `distance` with its
            interval. A trend has one row, whose distance is between its upper and lower halves.
        """
        table = pd.DataFrame(self._sizes.distances, columns=["distance", "distance_low", "distance_high"])
        against = [
            None if c.against == REST else self._design.groups[c.against] for c in self._design.contrasts
        ]
        table.insert(
            0, "against", pd.Series(["the rest" if name is None else name for name in against], dtype=object)
        )
        table.insert(1, "p_value", self._sizes.contrast_p)
        return table.set_axis(pd.Index(self._contrast_names(), name="group", tupleize_cols=False))

    def column_changes(self) -> pd.DataFrame:
        """How each column differs when it is looked at alone, largest distance first.

        Returns
        -------
        DataFrame
            By column: the `group` that shows it most; its `distance`; its `shift`, the change of the mean in
            the column's own units, or days for dates; and a `p_value` that allows for the number of columns.
        """
        sizes, names = self._sizes, self._contrast_names()
        columns = {
            "group": pd.Series([names[each] for each in sizes.column_contrast], dtype=object),
            "distance": sizes.column_distance,
            "shift": sizes.column_shift,
            "p_value": sizes.column_p,
        }
        table = pd.DataFrame(columns).set_axis(pd.Index(self.tree.cube.names, name="column"))
        return table.drop(list(self._design.given)).sort_values(
            ["distance", "p_value"], ascending=[False, True]
        )

    def _contrast_names(self) -> list[Any]:
        design = self._design
        return [design.trend if c.group == TREND else design.groups[c.group] for c in design.contrasts]

    def membership(self, X: Any, fdr: float = 0.05) -> Bools:
        """Whether each row is in each of `regions(fdr)`.

        Parameters
        ----------
        X : table
            Rows with the compared columns.
        fdr : float

        Returns
        -------
        ndarray of shape (rows, regions)
        """
        if _is_in_parts(X):
            return np.concatenate(self._each_part(X, partial(self.membership, fdr=fdr)))
        frame, regions = self._columns.match(X, "compare"), self._details.chosen(fdr)
        columns = Columns(self.tree.cube.names, self._findings.scales)
        inside = np.ones((len(frame), len(regions)), bool)
        for i, region in enumerate(regions):
            inside[:, i] = columns.inside(frame, region.conditions)
        return inside

    def _each_part(self, X: Any, work: Callable[[Any], Any]) -> list[Any]:
        self._found = self._findings  # Once, and not on each worker.
        with start_run("", 0, None, False) as run:
            return (X if isinstance(X, Parts) else Parts.of_dask(X)).through(work).gather(as_it_is, run)

    def profile(self, X: Any, fdr: float = 0.05) -> pd.DataFrame:
        """What each region holds.

        Parameters
        ----------
        X : table
            Rows with the compared columns, and any further ones, such as cell types.
        fdr : float

        Returns
        -------
        DataFrame
            By region: its `rows` of X, the median of each number, and as "column=label" each label's share.
            The medians of a Dask DataFrame are within 0.2 percentiles of the exact ones.
        """
        if _is_in_parts(X):
            return profile_table(self._each_part(X, partial(self._contents, fdr, _QUANTILES)))
        return profile_table([self._contents(fdr, 1, X)])

    def _contents(self, fdr: float, n_quantiles: int, X: Any) -> Contents:
        table = as_table(with_annotations(X, self._columns.use_rep), allow_empty=True)
        return Contents.of(table, self.membership(X, fdr), n_quantiles)

    def score_samples(self, X: Any) -> Floats:
        """Each row's log density ratio: positive where the second group is denser than the first.

        Of more groups, all the others are set against the reference, or against the first. A trend sets its
        upper half against its lower. With `given`, the densities are conditional on those columns.

        Parameters
        ----------
        X : table
            Rows with the compared columns.

        Returns
        -------
        ndarray of shape (rows,)
        """
        if _is_in_parts(X):
            return np.concatenate(self._each_part(X, self.score_samples))
        frame, scales, cells = self._columns.match(X, "compare"), self._findings.scales, []
        for name, scale in zip(self.tree.cube.names, scales, strict=True):
            own = scale.cells(frame[name])
            if (own < 0).any():
                is_label = scale.kind == "category"
                warnings.warn(
                    f"column {name!r} has a value in row {own.argmin()} that the compared rows never had; "
                    f"such rows are scored as if they had its {'last label' if is_label else 'median'}",
                    stacklevel=2,
                )
                own[own < 0] = len(scale.least) - 1 if is_label else scale.edges.searchsorted(0.5) - 1
            cells.append(own.astype(np.uint16))
        return self._sizes.ratio.at(Ranked(scales, np.stack(cells)))

    def to_gatingml(self, path: str | PathLike[str], fdr: float = 0.05) -> None:
        """Write the regions as Gating-ML 2.0 gates, named region_0, region_1 and so on.

        A region that cannot be a gate is left out, with a warning that says why.

        Parameters
        ----------
        path : str or path
        fdr : float
        """
        details = self._details
        gates = (gate(details.names, details.scales, region.conditions) for region in details.chosen(fdr))
        write_gates(path, {f"region_{i}": each for i, each in enumerate(gates)}, self._source)

    def __repr__(self) -> str:
        verdict = f"prob_null={self.prob_null:.3g}" if self.p_value is None else f"p_value={self.p_value:.2g}"
        return f"Comparison(groups={list(self._design.groups)}, {verdict})"


def _is_in_parts(X: Any) -> bool:
    return isinstance(X, Parts) or is_dask(X)
