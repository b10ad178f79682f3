"""The `Density` estimator."""

import warnings
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from sklearn.base import DensityMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from polyatree._checks import check_count, check_kind, make_rng
from polyatree._run import RunContext, start_run
from polyatree._types import Floats, Seed
from polyatree.columns.annotated import unpack
from polyatree.columns.bases import base_name
from polyatree.columns.bounds import column_bounds
from polyatree.columns.categories import CategoryScale
from polyatree.columns.constants import warn_of_constants
from polyatree.columns.cube import Cube, column_numbers
from polyatree.columns.fitted import FittedColumns
from polyatree.columns.missing import newly_missing, of_present
from polyatree.columns.table import as_table, as_weights
from polyatree.columns.weights import effective_weights, warn_if_few
from polyatree.engines.base import Engine
from polyatree.engines.partition import Partition
from polyatree.methods.density.distributions import Distribution, log_density
from polyatree.methods.density.fitting import DensityChoices, TrainingRows, fit_distribution, readable_tree
from polyatree.methods.density.marginal import marginal_distribution
from polyatree.methods.density.selection import choose
from polyatree.models.base import Model
from polyatree.tasks.checks import check_one_group_model
from polyatree.tasks.density.boosting import Boosting
from polyatree.tasks.density.choices import candidates
from polyatree.tasks.density.posterior import DensityPosterior
from polyatree.tasks.density.ranges import unit_boxes
from polyatree.tasks.estimator import Estimator

_PREVIEW_ROWS = 5000
_CHUNK = 16_384  # Rows that are scored together.
_MOST_VALUES = 2**29  # In one call of `sample`: 4 GB.


class DensityDetails(NamedTuple):
    """What reports and commands read of a `Density`, beyond its public attributes."""

    columns: FittedColumns
    cube: Cube
    preview: pd.DataFrame  # Some of the rows, for plots.
    n_rows: float
    is_posterior: bool


class Density(DensityPosterior, DensityMixin, Estimator):
    """A Pólya-tree estimate of the joint density of a table's columns.

    An option left as None is chosen for the data, and an option that is given is obeyed.

    Parameters
    ----------
    model : Model, optional
        `AdaptiveTree`, `OptionalTree`, `ClassicTree` or one of your own.
    partition : Partition, optional
        Where boxes may be cut.
    engine : Exact, SMC, Forest or Boosting, optional
        The first two give a posterior, and the others are more accurate.
    base : {"uniform", "margins"}, a frozen SciPy distribution, or one a column, optional
        "uniform" scales each column linearly, and "margins" maps it through its own learned CDF.
        A distribution is the prior's centre, with the columns independent.
    bounds : (low, high), one such pair a column, or {name: pair}, optional
        Either end may be None.
    use_rep : str, optional
        For an AnnData: a layer or a key of `obsm`, to be used in place of `X`.
    random_state : int or Generator, optional
        One seed gives one result, whatever `n_jobs` is.
    n_jobs : int, optional
        Threads; by default every core.
    progress : bool, optional
        Whether to show a bar on standard error.

    Attributes
    ----------
    model_, partition_, engine_, base_
        What was used.
    tree_ : Tree
        One tree that sums up the fit; `tree_.to_frame()` lists its boxes.
    diagnostics_ : dict
        The engine's own figures.

    Notes
    -----
    Without an `engine`, it is `Forest` on margins for one column or under 25 effective rows, `Boosting` on
    margins for four or more columns, and otherwise the best in cross-validation of the two, on either base. A
    midpoint `partition` that fits in memory takes `Exact`. The other defaults follow the engine:

    - `Exact`: a uniform base, `AdaptiveTree()`, and the deepest partition that fits in 0.5 GB, up to 14 (12
      in one column).
    - `SMC`: a uniform base, `AdaptiveTree()` and `Partition()`.
    - `Forest`: `AdaptiveTree(log_precision=(0, 2.5), stop=0.05)`, to depth 20 with 31 cuts.
    - `Boosting`: `ClassicTree(precision=0.5)`, to depth 20 with 15 cuts.

    A number has a step, such as 0.01 or 25, if 99% of the rows keep to it; ties have no say. It is a flag,
    rating or code if it has up to 20 values, each seen twice, and five times on average. A pile is at least 5
    rows on a value that towers over its neighbours. With a SciPy base, or with `base="uniform"` and both
    bounds, a number is taken as continuous, as in the papers.

    Examples
    --------
    >>> import numpy as np
    >>> import polyatree as pt
    >>> x = np.random.default_rng(0).normal(size=500)
    >>> density = pt.Density(random_state=0).fit(x)
    >>> round(density.probability(-1, 1), 1)
    0.7
    >>> density.sample(3).shape
    (3, 1)
    """

    _cube: Cube
    _distribution: Distribution

    def __init__(
        self,
        *,
        model: Model | None = None,
        partition: Partition | None = None,
        engine: Engine | Boosting | None = None,
        base: Any = None,
        bounds: Any = None,
        use_rep: str | None = None,
        random_state: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> None:
        self.model = model
        self.partition = partition
        self.engine = engine
        self.base = base
        self.bounds = bounds
        self.use_rep = use_rep
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.progress = progress

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Estimate the density of the rows of `X`.

        Parameters
        ----------
        X : array or DataFrame of shape (rows, columns), or one column
            Numbers, labels, booleans, dates and durations, any of which may be missing.
        y : None
            Unused.
        sample_weight : array of shape (rows,), optional
            How common each row is. Their scale has no say, unless they are the counts of a coarse table.

        Returns
        -------
        self : Density

        Notes
        -----
        Weights are scaled to add up to the effective number of rows, (Σw)² / Σw². Copies that chance explains
        count in full: a table of counts, coarse columns, or a pile such as a row of zeros. Other copies, such
        as a reading logged five times, are treated as weights.

        No other row counts for more than four, so that it makes no spike. This trims at most 1% of the total
        weight; where it would trim more, all rows count for less. The fit warns if under 20 effective rows
        are left of ten times as many.
        """
        self._check_options()
        [X] = unpack(X, self.use_rep)
        frame = as_table(X)
        base = None if self.base is None else base_name(self.base, frame)
        spans, weight = column_bounds(self.bounds, frame), as_weights(sample_weight, len(frame))
        if not weight.all():  # Such rows need not be possible under the fit.
            frame, weight = frame[weight > 0], weight[weight > 0]
        rows = TrainingRows(frame, effective_weights(frame, weight), spans, self.base)
        warn_if_few(rows.weight)
        with start_run("Fitting the density", self.random_state, self.n_jobs, self.progress) as run:
            choices, *rivals = candidates(rows, self.engine, base, self.model, self.partition)
            cube, data = rows.place(choices.base)  # Bad input is refused before any trial.
            warn_of_constants(cube)
            if rivals:
                best, run = choose([choices, *rivals], rows, run.part(0.5)), run.part(0.5)
                cube, data = (cube, data) if best.base == choices.base else rows.place(best.base)
                choices = best
            fitted = fit_distribution(choices, cube, data, run)
            self.tree_ = readable_tree(choices, fitted, cube, rows, run.part(0))
            log_evidence = None
            if fitted.fit and choices.is_bayesian:
                slopes = np.where(rows.weight > 0, cube.log_jacobian(frame), 0)
                log_evidence = fitted.fit.posterior.log_evidence + float(np.dot(rows.weight, slopes))

        self.model_, self.partition_, self._distribution, self.diagnostics_, _ = fitted
        self.engine_, self.base_, self._n_rows = choices.engine, choices.base, float(rows.weight.sum())
        self.diagnostics_ = self.diagnostics_ | {"rows": len(frame), "effective_rows": self._n_rows}
        self._log_evidence = log_evidence
        self._columns, self._cube, self._preview = FittedColumns.of(X, frame), cube, _preview(rows)
        return self

    @property
    def _details(self) -> DensityDetails:
        return DensityDetails(
            columns=self._columns,
            cube=self._cube,
            preview=self._preview,
            n_rows=self._n_rows,
            is_posterior=DensityChoices(self.engine_, self.base_).is_bayesian,
        )

    def _check_options(self) -> None:
        check_one_group_model(self.model)
        check_kind("partition", self.partition, Partition, "Partition()")
        check_kind("engine", self.engine, (Engine, Boosting), "SMC() or Forest()")

    @property
    def log_evidence_(self) -> float:
        """The log marginal likelihood of the training rows, in their own units. Only a posterior has one."""
        check_is_fitted(self)
        if self._log_evidence is None:
            raise AttributeError(self._why_not("log_evidence_"))
        return self._log_evidence

    def _why_not(self, what: str) -> str:
        if self._details.is_posterior:
            return f"a marginal has no {what} of its own; fit a Density to its columns"
        return (
            f"{what} has no Bayesian meaning for {type(self.engine_).__name__} with base={self.base_!r}, "
            "which is not a posterior; fit with engine=SMC() or engine=Exact(), and base='uniform'"
        )

    def _table(self, X: Any) -> pd.DataFrame:
        check_is_fitted(self)
        return self._columns.match(X, "Density")

    def score_samples(self, X: Any) -> Floats:
        """The log density of each row, in the columns' own units.

        Parameters
        ----------
        X : array or DataFrame of shape (rows, columns)
            Columns are found by name if the fit's had names.

        Returns
        -------
        ndarray of shape (rows,)
            It is -inf outside `bounds`, for a new label, and for a new value of a constant column.
        """
        frame = self._table(X)
        if not len(frame):
            return np.empty(0)
        for name in newly_missing(self._cube, frame):
            warnings.warn(
                f"column {name!r} is missing in row {frame[name].isna().argmax()}, which it never was in the "
                "fitted rows, so such rows score -inf",
                stacklevel=2,
            )
        for name, scale in zip(self._cube.names, map(of_present, self._cube.scales), strict=True):
            if isinstance(scale, CategoryScale) and (is_new := scale.is_new(frame[name])).any():
                row = int(is_new.argmax())
                warnings.warn(
                    f"column {name!r} is {frame[name].iloc[row]!r} in row {row}, which it never was in the "
                    "fitted rows, so such rows score -inf; to allow it, fit on a Categorical that lists it",
                    stacklevel=2,
                )
        chunks = [frame.iloc[start : start + _CHUNK] for start in range(0, len(frame), _CHUNK)]
        with start_run("Scoring", 0, self.n_jobs, self.progress) as run:
            return np.concatenate(run.map(_score, chunks, self._distribution, self._cube))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean log density.

        Parameters
        ----------
        X : array or DataFrame of shape (rows, columns)
            As for `score_samples`.
        y : None
            Unused.
        sample_weight : array of shape (rows,), optional
            Each row's weight in the mean.

        Returns
        -------
        float
        """
        scores = self.score_samples(X)
        if not len(scores):
            raise ValueError("X has no rows")
        weight = as_weights(sample_weight, len(scores))
        return float(np.average(scores[weight > 0], weights=weight[weight > 0]))

    def sample(self, n_samples: int = 1, *, random_state: Seed = None) -> Any:
        """Draw new rows.

        Parameters
        ----------
        n_samples : int
            How many.
        random_state : int or Generator, optional
            By default the estimator's.

        Returns
        -------
        DataFrame or ndarray of shape (n_samples, columns)
            A frame, of the input's types, if the input was one.

        Notes
        -----
        Draws stay within one width of the rows' range, keep the sign of a column that had only one, and stop
        at an end on which rows gather, such as a count's zero. The tail past those limits, about a hundredth
        of one row's probability, is drawn at the limit.
        """
        check_is_fitted(self)
        check_count("n_samples", n_samples, 0, _MOST_VALUES // self.n_features_in_)
        rng = make_rng(self.random_state if random_state is None else random_state)
        frame = self._cube.from_unit(self._distribution.sample(n_samples, rng))
        return self._columns.like_input(frame)

    def probability(self, lower: Any = None, upper: Any = None) -> Any:
        """The probability that `lower <= row <= upper`: exact, or for `Boosting` mostly from draws.

        Parameters
        ----------
        lower, upper : value, one a column, {name: value}, or array of shape (boxes, columns)
            None leaves an end open. To ask for a label, or for NaN, give it as both ends.

        Returns
        -------
        float or ndarray of shape (boxes,)
        """
        check_is_fitted(self)
        low, high, is_one = unit_boxes(self._cube, lower, upper)
        result = self._distribution.probability(low, high)
        return float(result[0]) if is_one else result

    def marginal(self, columns: Any) -> Self:
        """The fitted density of some columns: exact, or for `Boosting` a new fit to draws from this one.

        Parameters
        ----------
        columns : name or position, or a list of them
            The columns to keep.

        Returns
        -------
        Density
        """
        check_is_fitted(self)
        kept = column_numbers(columns, self._cube.names)
        cube = self._cube.take(kept)
        result = type(self)(**self.get_params(deep=False) | {"bounds": None})
        for name in ("model_", "partition_", "engine_", "base_", "diagnostics_", "_n_rows"):
            setattr(result, name, getattr(self, name))
        with start_run("Finding the marginal", 0, self.n_jobs, self.progress) as run:
            result._distribution, result.tree_ = marginal_distribution(
                self._distribution, kept, cube, self._n_rows, run
            )
        result._log_evidence = None
        result._cube = cube
        result._preview = self._preview.iloc[:, kept]
        result._columns = self._columns.take(kept)
        return result

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = tags.input_tags.string = tags.input_tags.allow_nan = True
        return tags


def _score(distribution: Distribution, cube: Cube, frame: pd.DataFrame, run: RunContext) -> Floats:
    run.advance(1)
    return log_density(distribution, cube, frame)


def _preview(rows: TrainingRows) -> pd.DataFrame:
    """A copy of some rows, for plots. Weighted rows are drawn in proportion to their weights."""
    frame, weight, rng = rows.frame, rows.weight, np.random.default_rng(0)
    if (weight != weight[0]).any():
        size = int(min(max(weight.sum(), len(frame)), _PREVIEW_ROWS))
        chosen = rng.choice(len(frame), size, p=weight / weight.sum())
    else:
        chosen = rng.choice(len(frame), min(len(frame), _PREVIEW_ROWS), replace=False)
    return frame.iloc[np.sort(chosen)].reset_index(drop=True)
