"""Numbers and names as people read them."""

import math
import re
import textwrap
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np

_REORDERING = {"LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI"}
_UNPRINTABLE = {"Cc", "Cs", "Zl", "Zp"}
_TIGHT = re.compile(r"(?<!\S)(\S+( [<>!=]=? \S+)+|\S+ \(\S+%\)\S*|(over|under) \S+%\S*)")


def visible(text: Any) -> str:
    """With escapes such as \\x1b for the characters that would steer a terminal or reorder the text."""
    whole = str(text)
    return whole if whole.isprintable() else "".join(ascii(c)[1:-1] if _steers(c) else c for c in whole)


def _steers(character: str) -> bool:
    return (
        unicodedata.category(character) in _UNPRINTABLE
        or unicodedata.bidirectional(character) in _REORDERING
        or character in "\ufffe\uffff"
    )


def wrap(text: str, width: int, **options: Any) -> list[str]:
    """Visible text as lines. A condition such as "CD3 <= 450" is not parted, if it fits on one."""
    joined = _TIGHT.sub(
        lambda found: found[0].replace(" ", "\0") if len(found[0]) < width - 5 else found[0], visible(text)
    )
    return [
        line.replace("\0", " ") for line in textwrap.wrap(joined, width, break_on_hyphens=False, **options)
    ]


def shorten(text: Any, width: int) -> str:
    """Names often differ only at one end, so the middle goes."""
    whole, tail = str(text), (width - 3) // 2
    return whole if len(whole) <= width else f"{whole[: width - 3 - tail]}...{whole[-tail:]}"


def number(value: float, digits: int = 3) -> str:
    """At least `digits` significant digits, with an exponent only for the huge and the tiny."""
    if math.isinf(value):
        return "infinite" if value > 0 else "minus infinity"
    if value == 0 or not 1e-4 <= abs(value) < 1e12:
        return f"{value + 0.0:.{digits}g}"
    text = f"{value:,.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def numbers_apart(values: Iterable[float]) -> list[str]:
    """With enough digits to show how the values differ, as years or latitudes need."""
    array = np.array(list(values), float)
    spread = np.ptp(array) if np.isfinite(array).all() else 0
    extra = int(np.clip(np.log10(np.abs(array).max() / spread), 0, 12)) if spread else 0
    return [number(value, 3 + extra) for value in array]


def percent(share: float) -> str:
    """Only the whole is 100%."""
    if 0.9995 <= share < 1:
        return ">99.9%"
    return f"{number(100 * share, 3 if share > 0.99 else 2)}%"


def chance(probability: float) -> str:
    """A model's probability is never stated as certainty, nor rounded up to the 95% that counts as sure."""
    if not 0.001 <= probability <= 0.999:
        return "over 99.9%" if probability > 0.5 else "under 0.1%"
    return f"{math.floor(1000 * probability) / 10}%" if 0.945 <= probability < 0.95 else percent(probability)


def count(n: float, noun: str, plural: str | None = None) -> str:
    return f"{n:,.0f} {noun if round(n) == 1 else plural or noun + 's'}"


def listing(items: Iterable[Any], most: int = 6) -> str:
    """Such as "a, b and c", or "a, b and 7 more"."""
    names = [str(item) for item in items]
    if len(names) > most:
        names[most - 1 :] = [f"{len(names) - most + 1:,} more"]
    return " and ".join([", ".join(names[:-1]), names[-1]]) if len(names) > 1 else "".join(names)
