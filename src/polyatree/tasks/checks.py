"""Checks of options that several tasks share."""

from polyatree._checks import check_kind
from polyatree.models.base import Model
from polyatree.models.hierarchical import HierarchicalTree
from polyatree.models.scanning import ScanningTree


def check_one_group_model(model: object) -> None:
    """Require None or a model of a single density."""
    check_kind("model", model, Model, "AdaptiveTree()")
    if isinstance(model, ScanningTree | HierarchicalTree):
        task = "compare" if isinstance(model, ScanningTree) else "HierarchicalDensity"
        raise ValueError(
            f"model is a {type(model).__name__}, which describes several groups of rows and belongs "
            f"in {task}; for one density use AdaptiveTree, OptionalTree or ClassicTree"
        )
