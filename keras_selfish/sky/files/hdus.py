"""Finding the HDUs of a FITS file from its headers alone, so that limits hold before any pixel is unpacked.

Astropy reads a header without end, and takes ten times as long over a small cutout.
"""

import bz2
import gzip
import io
import lzma
import math
import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from keras_selfish import limits
from keras_selfish.errors import InputError
from keras_selfish.sky.files.writing import BLOCK, CARD

MAX_PACKED_BYTES = 2**31  # unpacked size of a packed file, which can only be read from its start
MAX_HDUS = 1000
MAX_CARDS = 200_000  # in all the headers of a file

Header = dict[str, Any]

_VALUE = re.compile(r" *(?:'((?:[^']|'')*)'|([^ /]+))")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([ED][+-]?\d+)?", re.IGNORECASE)
_RECORD = re.compile(r"([\w.]+): *(\S+)")
_PRINTABLE = bytes(byte if 32 <= byte < 127 else 32 for byte in range(256))


@dataclass(frozen=True)
class Hdu:
    number: int
    header: Header
    start: int  # byte offsets in the unpacked file
    data_start: int
    data_end: int
    comments: dict[str, str]

    @property
    def name(self) -> str:
        """Older Rubin and HSC files give it as EXTTYPE, and compression may have put a name of its own over that."""
        names = (self.header.get(key) for key in ("EXTNAME", "EXTTYPE"))
        given = [str(name).upper() for name in names if name] or ["PRIMARY" if self.number == 0 else ""]
        return given[-1] if given[0] == "COMPRESSED_IMAGE" else given[0]

    @property
    def tiled(self) -> bool:
        return self.header.get("ZIMAGE") is True and self.header.get("XTENSION") == "BINTABLE"

    @property
    def axes(self) -> list[int]:
        """The lengths of the image's axes, x first; none for a table."""
        if self.tiled:
            return _axes(self.header, "ZNAXIS")
        return _axes(self.header, "NAXIS") if self.number == 0 or self.header.get("XTENSION") == "IMAGE" else []


@contextmanager
def unpacked(source: Path | bytes) -> Iterator[IO[bytes]]:
    """The file's bytes, unpacked as they are read. The contents, not the name, say how it is packed."""
    with ExitStack() as stack:
        file: Any = stack.enter_context(
            source.open("rb") if isinstance(source, Path) else io.BufferedReader(io.BytesIO(source))
        )
        magic = file.peek(6)
        if magic.startswith(b"\x1f\x8b"):
            file = stack.enter_context(gzip.open(file))
        elif magic.startswith(b"BZh"):
            file = stack.enter_context(bz2.open(file))
        elif magic.startswith(b"\xfd7zXZ"):
            file = stack.enter_context(lzma.open(file))
        elif magic.startswith(b"PK\x03\x04"):
            archive = stack.enter_context(zipfile.ZipFile(file))
            names = [name for name in archive.namelist() if not name.startswith("__MACOSX") and name[-1:] != "/"]
            if len(names) != 1:
                raise InputError(f"is a zip archive of {len(names)} files; unpack it")
            file = stack.enter_context(archive.open(names[0]))
        elif magic.startswith(b"\x1f\x9d"):
            raise InputError("is packed with Unix compress (.Z); unpack it with gunzip")
        yield file


def walk(file: IO[bytes]) -> Iterator[Hdu]:
    """Each HDU in turn. A header is yielded before its data is passed over."""
    start, cards_left = 0, MAX_CARDS
    max_bytes = limits.MAX_UNPACKED_BYTES if isinstance(file, io.BufferedReader) else MAX_PACKED_BYTES
    for number in range(MAX_HDUS + 1):
        file.seek(start)
        block = file.read(BLOCK)
        if number == 0 and not block.startswith(b"SIMPLE"):
            raise InputError("is not a FITS file" if block else "is empty")
        if number > 0 and not block.startswith(b"XTENSION"):
            return  # the end, or padding that some programs add
        header: Header = {}
        comments: dict[str, str] = {}
        data_start = start + BLOCK
        while not _read_cards(block, header, comments):
            block, data_start, cards_left = file.read(BLOCK), data_start + BLOCK, cards_left - BLOCK // CARD
            if not block:
                raise InputError(f"is torn: the header of HDU {number} has no END")
            if cards_left < 0:
                raise InputError(f"has more than {MAX_CARDS:,} header cards, which is the limit")
        size = _data_bytes(header)
        if data_start + size > max_bytes:
            claimed, limit = limits.size_text(data_start + size), limits.size_text(max_bytes)
            raise InputError(f"holds {claimed} or more when unpacked; the limit is {limit}")
        yield Hdu(number, header, start, data_start, data_start + size, comments)
        start = data_start + size + -size % BLOCK
    raise InputError(f"has more than {MAX_HDUS:,} HDUs, which is the limit")


def read_span(file: IO[bytes], start: int, end: int) -> bytes:
    file.seek(start)
    data = file.read(end - start)
    if len(data) < end - start:
        raise InputError(f"is torn: {end - start - len(data):,} bytes of its image are missing")
    return data


def count(header: Header, key: str, default: int | None = None) -> int:
    value = header.get(key, default)
    if type(value) is not int or value < 0:
        raise InputError(f"has a damaged header: {key} is {'missing' if value is None else repr(value)}")
    return value


def _read_cards(block: bytes, header: Header, comments: dict[str, str]) -> bool:
    """Add a block's values to `header`, passing over cards that make no sense. True if the header ends here."""
    text = block.translate(_PRINTABLE).decode("ascii")
    for start in range(0, len(text), CARD):
        key, equals, rest = text[start : start + CARD].partition("=")
        if key[:8].rstrip() == "END" and not equals:
            return True
        if equals and (len(key) <= 9 or key.startswith("HIERARCH ")) and (match := _VALUE.match(rest)):
            key, value = key.removeprefix("HIERARCH ").strip().upper(), _value(*match.groups())
            if key.startswith("WAT"):
                value = match[1] or ""  # IRAF cuts its text anywhere, so the spaces at the ends count
            elif key.startswith(("DP", "DQ", "D2IM")) and (record := _RECORD.fullmatch(str(value))):
                key, value = f"{key}.{record[1].upper()}", _value(None, record[2])
            if key not in header:
                header[key], comments[key] = value, rest[match.end() :]
    return False


def _value(quoted: str | None, bare: str) -> str | float | bool:
    if quoted is not None:
        return quoted.replace("''", "'").strip()
    if not _NUMBER.fullmatch(bare):
        return {"T": True, "F": False}.get(bare, bare)
    return int(bare) if bare.lstrip("+-").isdigit() else float(bare.upper().replace("D", "E"))


def _axes(header: Header, key: str) -> list[int]:
    return [count(header, f"{key}{axis}") for axis in range(1, count(header, key) + 1)]


def _data_bytes(header: Header) -> int:
    if header.get("BITPIX") not in (8, 16, 32, 64, -32, -64):
        raise InputError(f"has a damaged header: BITPIX is {header.get('BITPIX', 'missing')}")
    axes = _axes(header, "NAXIS")
    values = math.prod(axes) if axes else 0
    if "XTENSION" in header:
        values = max(count(header, "GCOUNT", 1), 1) * (count(header, "PCOUNT", 0) + values)
    return min(values, 10**30) * abs(int(header["BITPIX"])) // 8
