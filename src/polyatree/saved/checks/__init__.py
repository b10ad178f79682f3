"""What must hold of a result before a kernel sees it.

Kernels do not check their indices, and anyone can compute a digest. So each result is walked from the top,
where the number of columns is known, down to every index, shape and type that a kernel or a loop relies on.
"""

from polyatree.saved.checks.results import check_result

__all__ = ["check_result"]
