"""Build small FCS files, byte by byte."""

import numpy as np


def fcs_bytes(channels, *, kind="F", bits=None, order="little", version="3.1", keywords=None, overhang=0):
    """One data set. `channels` maps $PnN names to values; a keyword given as None is left out."""
    bits = bits or [{"F": 32, "D": 64, "I": 16, "A": 5}[kind]] * len(channels)
    events = list(zip(*channels.values(), strict=True))
    data = b"".join(_value(v, kind, b, order) for event in events for v, b in zip(event, bits, strict=True))
    start, end = 2048, 2048 + len(data) - 1 + overhang
    words = {
        "$PAR": len(channels),
        "$TOT": len(events),
        "$MODE": "L",
        "$DATATYPE": kind,
        "$BYTEORD": "1,2,3,4" if order == "little" else "4,3,2,1",
        "$NEXTDATA": 0,
        "$BEGINDATA": start,
        "$ENDDATA": end,
    }
    for n, (name, size) in enumerate(zip(channels, bits, strict=True), 1):
        words |= {f"$P{n}N": name, f"$P{n}B": size, f"$P{n}R": 2 ** min(size, 32), f"$P{n}E": "0,0"}
    words |= keywords or {}
    pairs = (f"{key}/{str(value).replace('/', '//')}/" for key, value in words.items() if value is not None)
    text = ("/" + "".join(pairs)).encode()
    header = f"FCS{version}    {58:8}{57 + len(text):8}{start:8}{end:8}{0:8}{0:8}".encode()
    return (header + text).ljust(start) + data


def _value(value, kind, bits, order):
    if kind == "I":
        return int(value).to_bytes(bits // 8, order)
    if kind == "A":
        return f"{value:{bits}}".encode()
    return np.array(value, f"{'<' if order == 'little' else '>'}f{bits // 8}").tobytes()
