"""Related samples in words."""

import numpy as np
import pandas as pd

from polyatree.report.accounts import Account, Section, choices
from polyatree.report.accounts.density import UNITS, set_aside, varying
from polyatree.report.accounts.tables import column_sections, first_of
from polyatree.report.words import count, listing, number, percent
from polyatree.tasks.hierarchy import HierarchicalDensity

_CAVEATS = (
    "Each sample's density is pulled towards the common one, the more so the fewer rows it has.",
    "Samples are taken to be independent draws from one population. If they fall into kinds, cluster them.",
    "Dispersion is the standard deviation of a new sample's density, as a share of the common density. With "
    "few samples it owes much to the prior.",
    UNITS,
)


def describe(result: HierarchicalDensity) -> Account:
    sizes, names = result.samples_, varying(result._cube)
    columns = listing(names or result._cube.names, 4)
    finding = f"With one sample, variation between samples in {columns} cannot be measured."
    if len(sizes) > 1:
        typical = float(np.nanmedian(result.dispersion(result._preview)))
        finding = (
            f"Across {len(sizes):,} samples, the density of {columns} typically varies by {percent(typical)} "
            "around their common density."
        )
    return Account(
        f"Common and sample densities of {columns}",
        finding,
        f"{rows_in_samples(sizes)} Log evidence {number(result.log_evidence_, 5)}.",
        [*column_sections(result._preview[names], sizes.sum()), _sample_section(sizes)],
        choices(result),
        _CAVEATS,
        list(set_aside(result._cube)),
    )


def rows_in_samples(sizes: pd.Series) -> str:
    each = f"{sizes.min():,}" if sizes.min() == sizes.max() else f"{sizes.min():,} to {sizes.max():,}"
    return f"Fitted to {count(sizes.sum(), 'row')}, {each} in a sample."


def _sample_section(sizes: pd.Series) -> Section:
    table = [[str(name), f"{rows:,}"] for name, rows in sizes.nlargest(12).items()]
    title = f"Samples{first_of(len(table), len(sizes), 'largest')}"
    return Section(title, table=[["Sample", "Rows"], *table], page_only=True)
