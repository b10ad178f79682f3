"""The commands that fit something."""

from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option, Typer

import polyatree as pt
from polyatree.cli import reuse
from polyatree.cli.options import Data, Format, Output, Work, split_names, with_groups
from polyatree.cli.printing import attributes, show

app = Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)

Sample = Annotated[str | None, Option(metavar="COL", help="The column that names each row's sample.")]
_CHOICES = ("model_", "partition_", "engine_", "base_")


def _show_version(asked: bool) -> None:
    if asked:
        show(f"polyatree {pt.__version__}")
        raise Exit


@app.callback()
def _root(
    version: Annotated[bool, Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Densities, differences between groups, conditional densities and related samples, by Polya trees."""


@app.command()
@with_groups
def demo(*, output: Output, work: Work) -> None:
    """Compare New York's flights in July and September 2013."""
    flights = Data([Path(pt.__file__).parent / "data" / "flights.csv"])
    if not output.json:
        show("How did flights from New York in July 2013 differ from those in September? (nycflights13)\n")
    _compare(flights, Format(), output, work, group="month")


@app.command()
@with_groups
def compare(
    *,
    data: Data,
    group: Annotated[
        str | None, Option(metavar="COL", help="The column that names each row's group.")
    ] = None,
    sample: Sample = None,
    permutations: Annotated[int, Option(min=0, help="Shuffles of the labels for a p-value.")] = 0,
    fdr: Annotated[float, Option(help="The false discovery rate of the regions.")] = 0.05,
    regions: Annotated[Path | None, Option(metavar="OUT.csv", help="Write the table of regions.")] = None,
    output: Output,
    work: Work,
    form: Format,
) -> None:
    """Tell where groups differ. Give a file for each group, one file and --group, or --manifest."""
    _compare(data, form, output, work, group, sample, permutations, fdr, regions)


def _compare(
    data: Data,
    form: Format,
    output: Output,
    work: Work,
    group: str | None,
    sample: str | None = None,
    n_permutations: int = 0,
    fdr: float = 0.05,
    regions: Path | None = None,
) -> None:
    from polyatree.io.output import write_csv

    if not 0 < fdr <= 1:
        raise ValueError(f"--fdr must be above 0 and at most 1, not {fdr:g}")
    study = data.load(form, group=group, sample=sample)
    if study.groups is None:
        raise ValueError(
            "there is only one group: give two or more files, --group COL, or a manifest with groups"
        )
    output.check(study, regions)
    with work.start() as options:
        result = pt.compare(
            study.frame, study.groups, samples=study.samples, n_permutations=n_permutations, **options
        )
    if regions:
        write_csv(result.regions(fdr), regions)
    evidence = (
        "prob_null",
        "prior_null",
        "log_bayes_factor",
        "log_evidence",
        "p_value",
        "groups",
        "importance",
    )
    method = "model", "partition", "engine", "base", "diagnostics", "tree"
    output.deliver(
        result,
        data,
        lambda: (
            attributes(result, *evidence) | {"regions": result.regions(fdr)} | attributes(result, *method)
        ),
        fdr=fdr,
    )


class DensityEngine(StrEnum):
    Exact = "exact"
    SMC = "smc"
    Forest = "forest"
    Boosting = "boosting"


@app.command()
@with_groups
def density(
    *,
    data: Data,
    engine: Annotated[DensityEngine | None, Option(help="[default: chosen for the data]")] = None,
    output: Output,
    work: Work,
    form: Format,
) -> None:
    """Estimate the joint density of the columns."""
    study = data.load(form)
    output.check(study)
    with work.start() as options:
        result = pt.Density(engine=engine and getattr(pt, engine.name)(), **options).fit(study.frame)
    names = "log_evidence_", "feature_names_in_", *_CHOICES, "diagnostics_", "tree_"
    output.deliver(result, data, lambda: attributes(result, *names))


@app.command()
@with_groups
def conditional(
    *,
    data: Data,
    response: Annotated[list[str], Option(metavar="COL", help="The column or columns to predict.")],
    output: Output,
    work: Work,
    form: Format,
) -> None:
    """Estimate how the response is distributed given the other columns, and which of them matter."""
    from polyatree.io.study import split_off

    study = replace(data, columns=data.columns and data.columns + response).load(form)
    X, y = split_off(study.frame, split_names(response))
    output.check(study)
    with work.start() as options:
        result = pt.ConditionalDensity(**options).fit(X, y)
    names = "log_evidence_", "log_prob_independent_", "inclusion_probabilities_"
    method = "model_", "partition_x_", "partition_y_", "engine_", "base_", "tree_"
    output.deliver(result, data, lambda: attributes(result, *names, *method))


@app.command()
@with_groups
def hierarchy(
    *,
    data: Data,
    sample: Sample = None,
    cluster: Annotated[bool, Option("--cluster", help="Cluster the samples by their densities.")] = False,
    output: Output,
    work: Work,
    form: Format,
) -> None:
    """Pool related samples. Give one file and --sample, a file for each sample, or --manifest."""
    study = data.load(form, sample=sample)
    samples = study.groups if study.samples is None else study.samples
    if samples is None:
        raise ValueError("there is only one sample: give --sample COL, a file for each sample, or a manifest")
    output.check(study)
    with work.start() as options:
        if cluster:
            result = pt.cluster_samples(study.frame, samples, **options)
        else:
            result = pt.HierarchicalDensity(**options).fit(study.frame, samples)
    output.deliver(result, data, lambda: (_clustering_values if cluster else _hierarchy_values)(result))


def _hierarchy_values(result: Any) -> dict[str, Any]:
    return attributes(result, "log_evidence_", "samples_", *_CHOICES, "diagnostics_", "tree_")


def _clustering_values(result: Any) -> dict[str, Any]:
    together = {"co_clustering": result.co_clustering.to_dict()}
    return attributes(result, "n_clusters", "labels", "r_hat", *_CHOICES) | together


app.command()(with_groups(reuse.score))
app.command()(with_groups(reuse.sample))
