"""Unsupervised tree boosting."""

from polyatree.engines.boosting.engine import Boosting
from polyatree.engines.boosting.flow import Flows

__all__ = ["Boosting", "Flows"]
