"""A study's design, as it was understood."""

from collections.abc import Iterator

import numpy as np

from polyatree.report.summaries import Section
from polyatree.report.words import count, listing
from polyatree.tasks.compare.result import Comparison, Design


def design_sentences(result: Comparison) -> Iterator[str]:
    details = result._details
    design = details.design
    n_compared = len(details.names) - len(design.given)
    parts = [f"{count(result.groups.sum(), 'row')}{_samples(design)}", count(n_compared, "column")]
    if design.given:
        parts.append(f"given {listing(design.given, 12)}")
    if design.blocks:
        name = "" if design.blocks == "blocks" else f" ({design.blocks})"
        parts.append(f"compared within {count(design.n_blocks, 'block')}{name}")
    if design.covariates:
        parts.append(f"adjusted for {listing(design.covariates)}")
    if design.reference is not None:
        parts.append(f"measured against {design.groups[design.reference]}")
    yield "; ".join(parts) + "."
    if n_sampled := result.diagnostics.get("sampled_rows"):
        is_all = result.diagnostics["tested_rows"] > n_sampled
        yield (
            f"{'The verdict, regions' if is_all else 'Shares'} and effects count every row. A sample of "
            f"{count(n_sampled, 'row')} gave "
            f"{'' if is_all else 'the verdict, the adjustment, the regions and '}the distances."
        )
    if design.subjects is not None:
        yield (
            "Each sample is paired with itself; if a label means different individuals in different groups, "
            "give them labels of their own."
        )


def _samples(design: Design) -> str:
    if design.samples is None:
        return ""
    if design.subjects is None:
        each = np.bincount(design.group_of_unit)
        sizes = f" ({' against '.join(map(str, each))})" if len(each) == 2 and not design.trend else ""
        return f" from {count(len(design.samples), 'sample')}{sizes}"
    visits = np.unique(design.subjects, return_counts=True)[1]
    whole = "both groups" if len(design.groups) == 2 else f"all {len(design.groups)} groups"
    if (visits == len(design.groups)).all() and not design.trend:
        return f" from {count(len(visits), 'sample')}, each in {whole}"
    where = (
        "at several values"
        if design.trend
        else "in both groups"
        if len(design.groups) == 2
        else "in several groups"
    )
    return f" from {count(len(visits), 'sample')}, {(visits > 1).sum()} of them {where}"


def design_caveat(result: Comparison) -> str:
    design = result._details.design
    if design.samples:
        return (
            "Samples are taken to be independent, and a difference must hold across them. Percentages pool a "
            "group's rows; odds ratios weigh samples about equally."
        ) + " A covariate is taken to act linearly on the log odds." * bool(design.covariates)
    return (
        "Every row is taken to be independent. If the rows come from a few donors, animals or runs, give "
        "each row's sample; otherwise a difference between individuals counts as one between groups."
    )


def group_section(result: Comparison) -> Section:
    design = result._details.design
    table = [[design.trend or "Group", "Rows", "Samples"][: 3 if design.samples else 2]]
    for (name, rows), n_samples in zip(result.groups.items(), np.bincount(design.group_of_unit), strict=True):
        table.append([str(name), f"{rows:,}", str(n_samples)][: len(table[0])])
    return Section("Groups", table=table, page_only=True)
