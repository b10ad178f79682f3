"""Where do groups differ?"""

from polyatree.tasks.compare.result import Comparison
from polyatree.tasks.compare.run import compare

__all__ = ["Comparison", "compare"]
