"""Hutter's infinite tree: exact inference with no depth limit, for data that arrive as a stream."""

from polyatree.tasks.infinite.classifier import InfiniteTreeClassifier
from polyatree.tasks.infinite.estimator import InfiniteTree

__all__ = ["InfiniteTree", "InfiniteTreeClassifier"]
