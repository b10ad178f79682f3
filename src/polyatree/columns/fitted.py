"""The record of its input's columns that every task keeps."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from polyatree.columns.annotated import look_up
from polyatree.columns.table import as_table
from polyatree.io.h5ad import anndata_frame, is_anndata
from polyatree.io.provenance import recorded


@dataclass(frozen=True)
class FittedColumns:
    """How new rows are matched to a fit, and how its output is laid out."""

    names: tuple[str, ...]
    named: bool  # Whether the names are the user's, so that tables are matched by name.
    labels: tuple[Any, ...] | None = None  # The input's own labels, of any type. None for an array.
    use_rep: str | None = None  # The part of an AnnData that held them.

    @classmethod
    def of(cls, data: Any, frame: pd.DataFrame) -> "FittedColumns":
        """The columns of the user's `data`, which `as_table` has turned into `frame`."""
        names, named = tuple(frame), is_anndata(data) or has_names(data)
        labels = tuple(data.columns) if isinstance(data, pd.DataFrame) else names if named else None
        return cls(names, named, labels, recorded(data).get("use_rep"))

    def take(self, kept: list[int]) -> "FittedColumns":
        labels = self.labels and tuple(self.labels[j] for j in kept)
        return replace(self, names=tuple(self.names[j] for j in kept), labels=labels)

    def look_up(self, data: Any, value: Any, role: str) -> Any:
        """The columns of new `data` that `value` names, or else `value`."""
        return look_up(data, value, role, self.use_rep)

    def match(self, data: Any, owner: str, name: str = "X") -> pd.DataFrame:
        """New rows with these columns: found by name if both have names, and otherwise by position."""
        if is_anndata(data):
            data = self._from_anndata(data)
        if self.named and has_names(data) and hasattr(data, "columns"):
            if missing := [column for column in self.names if column not in data.columns]:
                raise ValueError(f"{name} has no column {missing[0]!r}, which {owner} was fitted on")
            return as_table(data[list(self.names)], name, allow_empty=True)
        frame = as_table(data, name, allow_empty=True)
        if frame.shape[1] != len(self.names):
            hint = ". Reshape your data to (rows, columns)" if np.ndim(data) == 1 else ""
            raise ValueError(
                f"{name} has {frame.shape[1]} features, "
                f"but {owner} is expecting {len(self.names)} features as input{hint}"
            )
        return frame if tuple(frame) == self.names else frame.set_axis(list(self.names), axis=1)

    def _from_anndata(self, adata: Any) -> pd.DataFrame:
        """Only the fitted columns are made dense. Those that are not measurements may be in obs."""
        if not self.named:
            return anndata_frame(adata, self.use_rep)
        frame = anndata_frame(adata, self.use_rep, set(self.names).intersection)
        further = [name for name in self.names if name not in frame.columns and name in adata.obs]
        return pd.concat([frame, adata.obs[further]], axis="columns") if further else frame

    def like_input(self, frame: pd.DataFrame) -> Any:
        """Rows as the input came: an array, or a frame with its labels."""
        return frame.to_numpy(copy=True) if self.labels is None else frame.set_axis(list(self.labels), axis=1)


def has_names(data: Any) -> bool:
    """Whether the user named the columns of `data`."""
    labels = [data.name] if isinstance(data, pd.Series) else getattr(data, "columns", [None])
    return all(isinstance(label, str) for label in labels)
