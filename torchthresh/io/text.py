"""From a path to text: the one place that opens, unzips and decodes input."""

import codecs
import gzip
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchthresh.messages import DataWarning, collected, warn
from torchthresh.remedies import Argument, Message, Remedy

PathLike = str | os.PathLike[str]
MAX_BYTES = 2**30
"""The most that a file may hold, once unzipped."""
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
CODE_PAGES = ("cp1252", "cp1250", "cp1251", "mac_roman", "cp1253", "cp1254", "cp932", "gbk")
"""What text that is not Unicode may be, the likeliest first."""


def read_bytes(path: PathLike, first: int | None = None) -> bytes:
    """The contents, or only their `first` bytes. A gzip file is unzipped."""
    if isinstance(path, str) and ("\n" in path or (path.lstrip().startswith("(") and path.rstrip().endswith(";"))):
        remedy = Remedy(" Use ", Argument("Tree.from_newick"), " for a tree in a string.")
        raise ValueError(Message("this is text, not a file's name.", remedy))
    with Path(path).expanduser().open("rb") as file:
        zipped = file.peek(2)[:2] == b"\x1f\x8b"
        too_large = not zipped and os.fstat(file.fileno()).st_size > MAX_BYTES
        source = gzip.GzipFile(fileobj=file) if zipped else file
        pieces = []
        left = first or MAX_BYTES + 1
        try:
            while not too_large and left and (piece := source.read(min(left, 2**24))):
                pieces.append(piece)
                left -= len(piece)
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise ValueError(f"the gzip file is damaged ({error}). Copy or download it again.") from error
    if too_large or (first is None and not left):
        raise ValueError(f"it holds more than the limit of {MAX_BYTES:,} bytes. Thin or split it.")
    return b"".join(pieces)


def marked_encoding(data: bytes) -> str | None:
    """The Unicode encoding that the first bytes show, if any."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    start = data[:200]
    for zeros, encoding in (start[1::2], "utf-16-le"), (start[::2], "utf-16-be"):
        if zeros.count(0) > len(zeros) / 2:
            return encoding
    return None


def unicode_encoding(data: bytes) -> str | None:
    """The Unicode encoding that the bytes are marked with or plainly have, if any."""
    if encoding := marked_encoding(data):
        return encoding
    try:
        data.decode("utf-8")
    except UnicodeDecodeError as error:
        # Text in a code page seldom holds valid UTF-8 by chance, so more of that than of faults means damage.
        text = data.decode("utf-8", "replace")
        faults = text.count("\ufffd")
        if len(text) - len(text.encode("ascii", "ignore")) < 2 * faults:
            return None
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"it is UTF-8, but line {line} has a byte that is not. Retype that line, and save it as UTF-8."
        ) from None
    return "utf-8"


def decode(data: bytes, encoding: str | None = None) -> str:
    """Text with plain newlines. With no `encoding`, bytes that are not Unicode are read as Windows-1252."""
    encoding = encoding or unicode_encoding(data)
    if encoding is None:
        declared = re.match(rb"""\s*<\?xml[^>]*encoding=["']([\w-]+)""", data)
        encoding = declared[1].decode() if declared else assume(CODE_PAGES[0])
    try:
        text = data.decode(encoding)
    except LookupError:
        raise ValueError(f"there is no encoding named {encoding!r}.") from None
    except UnicodeError as error:
        raise ValueError(f"it is not text in {encoding} ({error}). Save it as UTF-8.") from None
    if "\0" in text:
        raise ValueError("it is not a text file.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def assume(code_page: str) -> str:
    warn(f"It is not Unicode, and is read as {code_page}. If names look wrong, save it as UTF-8.", DataWarning)
    return code_page


@contextmanager
def about(source: object) -> Iterator[None]:
    """Put the source's name before each `ValueError` and `DataWarning`. Of many like warnings, keep the first."""
    name = str(source)
    name = name if len(name) < 300 and "\n" not in name else repr(name[:40] + "...")
    with collected() as notes:
        try:
            yield
        except ValueError as error:
            raise ValueError(Message(f"{name}: ", error)) from error.__cause__
    alike: dict[tuple[str, ...], list[Warning]] = {}
    for note in notes:
        alike.setdefault(tuple(str(note).split()[:3]), []).append(note)
    for first, *others in alike.values():
        more = f" The same holds in {len(others)} more." if others else ""
        warn(Message(f"{name}: ", first, more), type(first))
