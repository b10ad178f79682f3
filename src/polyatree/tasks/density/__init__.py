"""Density estimation."""

from polyatree.tasks.density.estimator import Density

__all__ = ["Density"]
