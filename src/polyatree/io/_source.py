"""A file's bytes: its kind, its size limits, gzip and text encodings."""

import codecs
import gzip
import io
import os
import re
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from polyatree._checks import MAX_COLUMNS

FilePath = str | os.PathLike[str]

MAX_GZIP_BYTES = 1 << 30
_CHUNK = 1 << 20
_UNCOUNTED_BYTES = 64 << 20  # A larger gzip stream is measured before it is held in memory.

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # Before UTF-16, whose mark begins this one.
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\xc2-\xdf][\x80-\xbf]|[\x81\x8d\x8f\x90\x9d]")


@contextmanager
def naming(path: FilePath) -> Iterator[None]:
    """Put the file's name before the message of each ValueError raised inside."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from error


def warn(path: FilePath, message: str) -> None:
    """Tell the user how a file was read, where another reading was possible."""
    warnings.warn(f"{os.fspath(path)}: {message}", stacklevel=2)


def identity(path: FilePath) -> tuple[int, int] | str:
    """A key that is equal for all the paths and links that lead to one file, whether or not it exists."""
    try:
        status = os.stat(path)
    except OSError:
        return os.path.normcase(os.path.realpath(path))
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.realpath(path)


def check_width(n_columns: int) -> None:
    """Refuse a table wider than the limit."""
    if n_columns > MAX_COLUMNS:
        raise ValueError(f"it has {n_columns:,} columns, and the limit is {MAX_COLUMNS:,}")


def read_bytes(path: FilePath) -> bytes:
    """The file's content, decompressed if it is gzip."""
    if Path(path).is_dir():
        raise ValueError("it is a folder; name the files in it")
    data = Path(path).read_bytes()
    if data.startswith(b"\x1f\x8b"):
        try:
            data = _gunzip(data)
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise ValueError(f"the gzip file is truncated or damaged ({error})") from error
    if not data:
        raise ValueError("the file is empty")
    return data


def _gunzip(packed: bytes) -> bytes:
    with gzip.GzipFile(fileobj=io.BytesIO(packed)) as stream:
        data = stream.read(_UNCOUNTED_BYTES)
        size = len(data)
        while size <= MAX_GZIP_BYTES and (chunk := stream.read(_CHUNK)):
            size += len(chunk)
        if size > MAX_GZIP_BYTES:
            raise ValueError(
                f"it decompresses to more than the limit of {MAX_GZIP_BYTES >> 20:,} MiB; "
                "decompress it first if it is meant to be that large"
            )
        if size == len(data):
            return data
        stream.seek(0)
        return stream.read(size)


def as_utf8(data: bytes, encoding: str | None, path: FilePath) -> bytes:
    """Text as UTF-8 with "\\n" line ends. A byte-order mark outranks `encoding`."""
    encoding = _marked_encoding(data) or encoding or _wide_encoding(data)
    if encoding is None and re.search(rb"[\x01-\x08\x0e-\x19]", data[:4096]):
        raise ValueError("it is not a text table, Parquet, xlsx or FCS file")
    if encoding is not None:
        data = _recode(data, encoding)
    elif not data.isascii():
        data = _utf8_or_western(data, path)
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removesuffix(b"\x1a")  # The end-of-file mark of DOS.


def _marked_encoding(data: bytes) -> str | None:
    return next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 without a mark, known by the zero in every other byte."""
    even, odd = data[0:512:2], data[1:512:2]
    for name, low, high in (("utf-16-le", even, odd), ("utf-16-be", odd, even)):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return name
    return None


def _recode(data: bytes, encoding: str) -> bytes:
    try:
        return data.decode(encoding).encode()
    except LookupError:
        raise ValueError(f"encoding must be a name such as 'cp1252' or 'gbk', not {encoding!r}") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise ValueError(f"line {line} is not valid in the encoding {encoding}") from error


def _utf8_or_western(data: bytes, path: FilePath) -> bytes:
    """UTF-8 as it is; Windows-1252, with a warning, if its accents stand alone as in Western words."""
    try:
        data.decode()
        return data
    except UnicodeDecodeError as error:
        start = error.start
    line = len(data[: start + 1].splitlines())
    if _NOT_WESTERN.search(data):
        raise ValueError(
            f"line {line} is not UTF-8; save the file as UTF-8, or set the encoding option "
            "(such as cp1252, cp1251, gbk or shift_jis)"
        )
    example = data[max(start - 10, 0) : start + 10].decode("cp1252")
    warn(
        path,
        f"line {line} is not UTF-8, so the file was read as cp1252 ({example!r}); "
        "set the encoding option if that is wrong",
    )
    return _recode(data, "cp1252")
