"""Densities of many related samples."""

from polyatree.tasks.hierarchy.estimator import HierarchicalDensity

__all__ = ["HierarchicalDensity"]
