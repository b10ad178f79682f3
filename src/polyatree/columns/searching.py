"""Placing many values among some sorted borders."""

from typing import Any

import numpy as np

from polyatree._arrays import offsets
from polyatree._jit import inline, kernel
from polyatree._types import Floats, Ints

_MANY_VALUES = 50_000  # Fewer are not worth compiling for.
_SLOTS, _OUTERMOST = 2**14, 4  # An even grid spans all but so many borders at each end.


def count_below(borders: Any, values: Any) -> Ints:
    """As `borders.searchsorted(values)`, for under 2 ** 16 borders. No value may be NaN."""
    if not borders.dtype == values.dtype == float or len(values) < _MANY_VALUES or not len(borders):
        return borders.searchsorted(values)
    skipped = min(_OUTERMOST, len(borders) // 4)
    low, high = float(borders[skipped]), float(borders[-1 - skipped])
    density = min(_SLOTS / max(high - low, 1e-300), 1e300) or 1e-300
    in_slot = np.bincount(_slots(np.array(borders), low, density), minlength=_SLOTS)
    window = 1 << int(in_slot.max()).bit_length()
    padded, out = np.append(borders, np.full(window, np.inf)), np.empty(len(values), np.uint16)
    values = np.ascontiguousarray(values).view()
    values.flags.writeable = False  # As pandas gives most columns; each kind would be compiled apart.
    _bisect(padded, offsets(in_slot).astype(np.uint16), window, low, density, values, out)
    return out


@inline
def _slot(value: float, low: float, density: float) -> np.uint32:
    return np.uint32(min(max((value - low) * density, 0.0), _SLOTS - 1.0))


@kernel
def _slots(values: Floats, low: float, density: float) -> Ints:
    out = np.empty(len(values), np.int64)
    for i in range(len(values)):
        out[i] = _slot(values[i], low, density)
    return out


@kernel
def _bisect(
    borders: Floats, first: Ints, window: int, low: float, density: float, values: Floats, out: Ints
) -> None:
    """A value's place is within a `window` of the `first` border in its slot of the grid.

    Many values take each step together, so that the processor neither guesses nor waits.
    """
    place = np.empty(256, np.uint32)
    for start in range(0, len(values), len(place)):
        some, step = values[start : start + len(place)], window // 2
        for i in range(len(some)):
            place[i] = _slot(some[i], low, density)
        for i in range(len(some)):
            place[i] = first[place[i]]
        while step:
            shifted = borders[step - 1 :]
            for i in range(len(some)):
                place[i] += step * (shifted[place[i]] < some[i])
            step //= 2
        for i in range(len(some)):
            out[start + i] = place[i]
