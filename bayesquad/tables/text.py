"""From a file's bytes to numbered lines of text."""

from __future__ import annotations

import codecs
import io
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

from ..storage.files import cannot
from ..support.errors import InputError

MAX_BYTES = 10**9
"""The most that the files of one table may hold together."""

MAX_LINE = 10**7
"""Characters. It stops a file without line ends from being read whole."""

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"\x89HDF": "an HDF5 or NetCDF file",
    b"\x93NUMPY": "a NumPy file",
    b"PAR1\x15": "a Parquet file",
    b"%PDF-": "a PDF file",
}

_CODE_PAGES = [f"cp{number}" for number in (*range(1250, 1259), 874, 932, 936, 949, 950, 437, 850)]
"""Those in which Windows and DOS save text that is not Unicode."""

_OPENING = 4096
"""The encoding is judged from this many bytes."""


def _too_large(name: object, size: str) -> InputError:
    return InputError(
        f"{name}: {size} is over the limit of {MAX_BYTES / 1e9:g} GB for a table. Thin the rows, "
        "or save only the columns that you need."
    )


def check_size(paths: Sequence[Path]) -> None:
    """Refuse files that are missing or too large, before any is read."""
    total = 0
    for path in paths:
        try:
            total += os.stat(path).st_size
        except OSError as error:
            raise cannot("read", path, error) from None
    if total > MAX_BYTES:
        raise _too_large(", ".join(map(str, paths)), f"{total:,} bytes")


def _encoding(start: bytes, path: Path) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    kind = next((kind for mark, kind in _NOT_TEXT.items() if start.startswith(mark)), None)
    if kind is None and b"\0" not in start:
        return "utf-8-sig"
    even = start[::2].count(0)
    odd = start[1::2].count(0)
    if kind is None and max(even, odd) > len(start) / 4 > 8 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    fault = f"is {kind}" if kind else "holds NUL bytes"
    raise InputError(f"{path} {fault}, so it is not a text table. Save it as plain CSV.")


def ending_of(path: Path) -> tuple[str, str, bool]:
    """The encoding and the line end for more text in a file, and whether its last line is open."""
    content = path.read_bytes()
    encoding = _encoding(content[:_OPENING], path).removesuffix("-sig")
    if encoding in ("utf-16", "utf-32"):  # these would write a second byte-order mark
        encoding += "-le" if content.startswith(codecs.BOM_UTF16_LE) else "-be"
    ends = re.findall(r"\r\n?|\n", text := content.decode(encoding, "replace"))
    return encoding, ends[-1] if ends else "\n", not text.endswith(("\r", "\n"))


def _opened(path: Path) -> BinaryIO:
    if path.is_file():
        return path.open("rb")
    held = io.BytesIO()  # a pipe has no size, and cannot be wound back
    with path.open("rb") as pipe:
        while block := pipe.read(2**20):
            if held.write(block) and held.tell() > MAX_BYTES:
                raise _too_large(path, "its content")
    held.seek(0)
    return held


def lines_of(path: Path) -> Iterator[tuple[int, str]]:
    """Each line with its number. Bytes that are not UTF-8 are kept, for `readable`."""
    try:
        with _opened(path) as file:
            encoding = _encoding(file.read(_OPENING), path)
            file.seek(0)
            errors = "surrogateescape" if encoding == "utf-8-sig" else "replace"
            with io.TextIOWrapper(file, encoding, errors) as text:
                for number, line in enumerate(iter(lambda: text.readline(MAX_LINE + 1), ""), 1):
                    if len(line) > MAX_LINE:
                        raise InputError(
                            f"{path}, row {number}: a row may have {MAX_LINE:,} characters at "
                            "most. Put each point in a row of its own."
                        )
                    yield number, line
    except OSError as error:
        raise cannot("read", path, error) from None


def is_legacy(text: str) -> bool:
    """Whether `text` came from bytes that are not UTF-8."""
    return not text.isascii() and any("\udc80" <= letter <= "\udcff" for letter in text)


def readable(text: str, code_page: str = "cp1252") -> str:
    """`text`, with bytes that are not UTF-8 read in a Windows code page."""
    if not is_legacy(text):
        return text
    return text.encode("utf-8", "surrogateescape").decode(code_page, "replace")


def readings(text: str) -> list[str]:
    """All that `text` may say. A file does not name its code page, but a user names a column."""
    return [readable(text, page) for page in _CODE_PAGES] if is_legacy(text) else [text]
