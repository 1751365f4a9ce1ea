"""Text files in the encodings that editors and spreadsheets save."""

import codecs
import gzip
import os
import re
from pathlib import Path

from keras_selfish import console, limits
from keras_selfish.data.problems import quoted, reading
from keras_selfish.errors import InputError

GZIP_MAGIC = b"\x1f\x8b"
_MARKS = (  # UTF-32 first: its little-endian mark starts with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}


def read_text(path: Path, encoding: str | None = None, limit: int = limits.MAX_TABLE_BYTES) -> str:
    """The text of a file of at most `limit` bytes, without byte-order marks and with plain newlines."""
    return decode(read_bytes(path, limit), path, encoding).replace("\r\n", "\n").replace("\r", "\n")


def read_bytes(path: Path, limit: int) -> bytes:
    """The content of a file, unpacked if it is gzipped."""
    if os.path.exists(path) and not path.is_file():  # noqa: PTH110 (Path.exists raises for a name that is too long)
        raise InputError(f"{path} is not a file")
    with reading(path, "a readable file"), path.open("rb") as file:
        limits.check_bytes(path, path.stat().st_size, limit)
        if file.peek(2)[:2] != GZIP_MAGIC:
            return file.read()
        with gzip.open(file) as unpacked:
            # Measured before it is held, since gzip's own record of the size can lie.
            if unpacked.seek(limit + 1) > limit:
                raise InputError(f"{path} unpacks to more than the limit of {limits.size_text(limit)}")
            unpacked.seek(0)
            return unpacked.read()


def decode(content: bytes, path: Path, encoding: str | None = None) -> str:
    """Decode by what the content marks; else as UTF-8; else by `encoding`, or as Windows-1252 with a warning."""
    wide = _wide_encoding(content)
    try:
        text = content.decode(wide or "utf-8")
    except UnicodeDecodeError as error:
        if wide:
            raise InputError(f"{path} is torn, or is not {wide.upper()} text (at byte {error.start})") from None
        text = _decode_code_page(content.removeprefix(codecs.BOM_UTF8), path, encoding)
    text = text.rstrip("\0\x1a")  # padding, and the end-of-file mark of DOS
    if (zero := text.find("\0")) >= 0:
        raise InputError(f"{path} is damaged, or is not text: line {_line_at(text, zero)} holds a zero byte")
    return text.lstrip("\ufeff").replace("\n\ufeff", "\n")  # files joined end to end keep their marks


def _wide_encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    even, odd = content[:200:2], content[1:200:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and letters.count(0) < len(letters) / 4:
            return encoding
    return ""


def _decode_code_page(content: bytes, path: Path, encoding: str | None) -> str:
    if encoding:
        with reading(path, f"{encoding} text"):
            return content.decode(encoding)
    # Only the bytes that are not UTF-8, because a UTF-8 file may have gained words from an older editor.
    escaped = content.decode("utf-8", "surrogateescape")
    text = escaped.translate(_WINDOWS_1252)
    if (first := re.search("[\udc80-\udcff]", escaped)) and "\0" not in text:
        start = text.rfind("\n", 0, first.start()) + 1
        sample = text[max(start, first.start() - 20) : first.start() + 20].splitlines()[0]
        option = "" if encoding is None else ", or name its code page in data.encoding"
        console.warn(
            f"{path} is not UTF-8, so it was read as Windows-1252: line {_line_at(text, start)} has {quoted(sample)}. "
            f"If that is wrong, save it as UTF-8{option}."
        )
    return text


def _line_at(text: str, index: int) -> int:
    return text.count("\n", 0, index) + 1
