"""Pólya-tree Bayesian nonparametrics.

Public names are imported on first use, so that `polyatree --help` loads neither Numba nor scikit-learn.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "AdaptiveTree": "models.adaptive",
    "Boosting": "engines.boosting",
    "Branching": "engines.branching",
    "ClassicTree": "models.classic",
    "ConditionalDensity": "tasks.conditional",
    "Density": "tasks.density",
    "Exact": "engines.exact",
    "Forest": "engines.forest",
    "HierarchicalDensity": "tasks.hierarchy",
    "HierarchicalTree": "models.hierarchical",
    "InfiniteTree": "tasks.infinite",
    "InfiniteTreeClassifier": "tasks.infinite",
    "Model": "models.base",
    "OptionalTree": "models.optional",
    "Partition": "engines.partition",
    "SMC": "engines.smc",
    "ScanningTree": "models.scanning",
    "cluster_samples": "tasks.cluster",
    "compare": "tasks.compare",
    "independence_test": "tasks.conditional",
    "load": "saved",
    "read_fcs": "io.fcs",
    "read_table": "io.tables",
    "save": "saved",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'polyatree' has no attribute {name!r}")
    return getattr(import_module(f"polyatree.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
