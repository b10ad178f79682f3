"""Checks of single values and arrays. In a shape, None stands for any length."""

import sys
from numbers import Integral, Real
from typing import Any

import numpy as np

from polyatree.saved.classes import name_of

Shape = tuple[int | None, ...]

LARGEST = sys.float_info.max
ABOUT_ONE = 1 + 1e-9
_INDEX_TYPES = (np.int32, np.int64)


def require(condition: Any, problem: str) -> None:
    if not condition:
        raise ValueError(problem)


def listed(value: Any, *names: str) -> None:
    """Require an object of one of some listed classes."""
    require(name_of(value) in names, f"a {type(value).__name__} stands where a {names[0]} belongs")


def number(what: str, value: Any, low: float = -LARGEST, high: float = LARGEST) -> None:
    require(isinstance(value, Real) and low <= float(value) <= high, f"{what} is out of range")


def whole(what: str, value: Any, low: int, high: int) -> None:
    require(isinstance(value, Integral) and low <= int(value) <= high, f"{what} is out of range")


def shaped(what: str, array: Any, shape: Shape, types: tuple[type, ...] = (np.float64,)) -> None:
    require(isinstance(array, np.ndarray) and array.dtype in types, f"{what} have the wrong type")
    fits = array.ndim == len(shape) and all(n in (None, m) for n, m in zip(shape, array.shape, strict=True))
    require(fits, f"{what} have the wrong shape")


def floats(what: str, array: Any, shape: Shape, low: float = -LARGEST, high: float = LARGEST) -> None:
    """Require numbers from `low` to `high`, both included. NaN is in no range."""
    shaped(what, array, shape)
    require(not array.size or low <= array.min() <= array.max() <= high, f"{what} are out of range")


def shares(what: str, array: Any, shape: Shape) -> None:
    floats(what, array, shape, 0, ABOUT_ONE)


def indices(
    what: str, array: Any, shape: Shape, stop: int, start: int = 0, types: tuple[type, ...] = _INDEX_TYPES
) -> None:
    """Require whole numbers in `range(start, stop)`."""
    shaped(what, array, shape, types)
    require(
        not array.size or start <= int(array.min()) <= int(array.max()) < stop, f"{what} are out of range"
    )


def rising(what: str, array: np.ndarray) -> None:
    require((array[:-1] <= array[1:]).all(), f"{what} are out of order")


def runs(what: str, first: Any, n_runs: int | None, total: int, least: int = 0) -> None:
    """Require the offsets of consecutive runs, each of `least` items or more, that cover `total` items."""
    indices(what, first, (None if n_runs is None else n_runs + 1,), total + 1)
    covers = len(first) and first[0] == 0 and first[-1] == total
    require(covers and (np.diff(first) >= least).all(), f"{what} are out of order")
