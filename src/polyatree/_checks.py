"""Checks of options. Each error names the option and the value it was given."""

import math
from numbers import Integral, Real

import numpy as np

from polyatree._types import Seed

MAX_COLUMNS = 10_000  # In a file or a table.


def check_count(name: str, value: object, low: int, high: float = math.inf) -> None:
    """Require a whole number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        span = f"of at least {low:,}" if high == math.inf else f"from {low:,} to {high:,}"
        raise ValueError(f"{name} must be a whole number {span}, not {value!r}")


def check_number(
    name: str, value: object, low: float = -math.inf, high: float = math.inf, *, ends: str = "()"
) -> None:
    """Require a finite number in an interval, whose `ends` are "()", "[)", "(]" or "[]"."""
    if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
        number = float(value)
        if low < number < high or (number == low and ends[0] == "[") or (number == high and ends[1] == "]"):
            return
    raise ValueError(f"{name} must be a number in {ends[0]}{low:g}, {high:g}{ends[1]}, not {value!r}")


def check_flag(name: str, value: object) -> None:
    """Require True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}")


def check_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    """Require one of a few values."""
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def check_kind(name: str, value: object, kind: type | tuple[type, ...], example: str) -> None:
    """Require None or an instance of `kind`."""
    if value is not None and not isinstance(value, kind):
        raise ValueError(f"{name} must be None or an object such as {example}, not {value!r}")


def make_rng(random_state: Seed) -> np.random.Generator:
    """A generator that can `spawn` a stream for each independent piece of work."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31, size=4))
    if random_state is not None and not isinstance(random_state, np.random.Generator):
        check_count("random_state", random_state, 0)
    return np.random.default_rng(random_state)
