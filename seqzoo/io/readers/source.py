"""A file's bytes, unpacked if it is compressed, and its text in whatever encoding it has."""

import bz2
import codecs
import functools
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Self

from seqzoo.exceptions import warn
from seqzoo.io.atomic import PathLike, as_path
from seqzoo.memory import gigabytes, memory_limit, require_memory

_OPENERS_BY_MAGIC: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CHUNK = 2**18
# No real table of this size is compressed by this ratio.
_SUSPECT_SIZE = 2e8
_SUSPECT_RATIO = 200
# Parsing takes a few times the text's size.
_WORKING_COPIES = 4
_ZIP_ENCRYPTED_FLAG = 1


@dataclass(frozen=True)
class Source:
    """A file, with its ``unpacked`` bytes if it was compressed and the ``encoding`` if given."""

    path: Path
    unpacked: bytes | None
    encoding: str | None

    @classmethod
    def open(cls, path: PathLike, encoding: str | None = None) -> Self:
        """Go by the first bytes, since names such as ``.csv`` and ``.xls`` are often wrong."""
        file = as_path(path)
        if encoding is not None:
            try:
                "".encode(encoding)
            except (LookupError, TypeError):
                raise ValueError(
                    f"encoding must be a name such as 'cp1252', not {encoding!r}."
                ) from None
        if file.is_dir():
            raise IsADirectoryError(
                f"{file} is a folder. Name a file in it; only read_points takes a folder of "
                "Parquet files."
            )
        size = file.stat().st_size
        require_memory(_WORKING_COPIES * size, f"Reading {file}", "Split it, or read a sample.")
        with file.open("rb") as stream:
            start = stream.read(6)
        try:
            unpacked = _unpack(file, start, size)
        except (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            raise ValueError(
                f"{file} is an archive that is damaged or cut short ({error})."
            ) from error
        source = cls(file, unpacked, encoding)
        if not source.start(4096).strip():
            raise ValueError(f"{file} is empty.")
        return source

    def stream(self) -> IO[bytes]:
        """Open the contents."""
        return self.path.open("rb") if self.unpacked is None else io.BytesIO(self.unpacked)

    def start(self, n_bytes: int) -> bytes:
        """Give the first bytes."""
        with self.stream() as stream:
            return stream.read(n_bytes)

    def contents(self) -> bytes:
        """Give all the bytes."""
        return self.path.read_bytes() if self.unpacked is None else self.unpacked

    def lines(self) -> IO[str]:
        """Open the text, in which every kind of line end reads as a newline."""
        codec = self.codec  # It may raise, so it is found before anything is opened.
        return io.TextIOWrapper(self.stream(), codec)

    def text(self, n_characters: int = -1) -> str:
        """Give the text, or its start."""
        with self.lines() as lines:
            return lines.read(n_characters).lstrip("\ufeff")

    @functools.cached_property
    def codec(self) -> str:
        """Give an encoding under which the whole file can be read."""
        start = self.start(4096)
        by_bom = (codec for bom, codec in _BOMS.items() if start.startswith(bom))
        known = self.encoding or next(by_bom, None)
        if known is None and b"\0" in start:
            even, odd = start[0::2].count(0), start[1::2].count(0)
            if max(even, odd) < len(start) / 5 or min(even, odd) > len(start) / 20:
                raise ValueError(
                    f"{self.path} is not text, nor in a format that seqzoo reads. Export it as CSV."
                )
            known = "utf-16-be" if even > odd else "utf-16-le"
        if self._decodes(known or "utf-8"):
            return known or "utf-8"
        if known is not None:
            raise ValueError(
                f"{self.path} is not valid {known.removesuffix('-sig')}: it may be cut short. "
                "Otherwise pass its encoding=."
            )
        return self._guess_code_page()

    def _decodes(self, codec: str) -> bool:
        decoder = codecs.getincrementaldecoder(codec)()
        try:
            with self.stream() as stream:
                while chunk := stream.read(_CHUNK):
                    pending, _ = decoder.getstate()
                    if codec != "utf-8" or not chunk.isascii() or pending:
                        decoder.decode(chunk)
            decoder.decode(b"", final=True)
        except UnicodeError:
            return False
        return True

    def _guess_code_page(self) -> str:
        """Guess from the words that are not ASCII, and show one so that the user can judge."""
        words: dict[bytes, None] = {}
        with self.stream() as stream:
            while len(words) < 200 and (chunk := stream.read(_CHUNK)):
                found = re.findall(rb"[A-Za-z]{0,20}[\x80-\xff][A-Za-z\x80-\xff]*", chunk)
                words |= dict.fromkeys(found)
        sample = b" ".join(words)
        broken = [word for word in words if "\ufffd" in word.decode(errors="replace")]
        if len(broken) <= len(words) / 2 and not re.search(rb"[\x80-\xff]{4}", b" ".join(broken)):
            example = broken[0].decode(errors="replace") if broken else "far into the file"
            raise ValueError(
                f"{self.path} is UTF-8 except for stray bytes, as in {example!r}. Correct them, or "
                "pass encoding=."
            )
        guesses = ["cp1252"]
        # Western words have a few accented letters. In other scripts, nearly all bytes are high.
        if re.search(rb"[\x80-\xff]{3}", sample) or not self._decodes("cp1252"):
            import charset_normalizer  # noqa: PLC0415 (seldom needed)

            guesses = [match.encoding for match in charset_normalizer.from_bytes(sample)] + guesses
        usable = (name for name in guesses if not name.startswith("utf") and self._decodes(name))
        codec = next(usable, "latin-1")
        example = next(iter(words)).decode(codec, "replace")
        warn(
            f"{self.path} is not UTF-8, and was read as {codec}, which gives {example!r}. "
            "Pass encoding= to confirm or change that."
        )
        return codec


def _unpack(file: Path, start: bytes, size: int) -> bytes | None:
    for magic, opener in _OPENERS_BY_MAGIC.items():
        if start.startswith(magic):
            with file.open("rb") as raw, opener(raw) as stream:
                return _read_within_limit(file, stream, raw.tell)
    if not start.startswith(b"PK\x03\x04"):
        return None
    with zipfile.ZipFile(file) as archive:
        members = [m for m in archive.infolist() if not m.is_dir() and "__MACOSX" not in m.filename]
        _refuse_expansion(file, sum(member.file_size for member in members), size)
        names = [member.filename for member in members]
        if {"[Content_Types].xml", "mimetype"} & set(names):
            return None  # A workbook.
        if len(members) != 1 or members[0].flag_bits & _ZIP_ENCRYPTED_FLAG:
            raise ValueError(f"{file} holds {len(members)} files, or is locked. Unpack it first.")
        with archive.open(members[0]) as stream:
            return _read_within_limit(file, stream, lambda: size)


def _read_within_limit(file: Path, stream: IO[bytes], consumed: Callable[[], int]) -> bytes:
    unpacked = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        _refuse_expansion(file, unpacked.tell() + len(chunk), consumed())
        unpacked.write(chunk)
    return unpacked.getvalue()


def _refuse_expansion(file: Path, n_bytes: int, size: int) -> None:
    suspect = n_bytes > max(_SUSPECT_SIZE, _SUSPECT_RATIO * size)
    if suspect or (n_bytes > 1e8 and _WORKING_COPIES * n_bytes > memory_limit()):
        raise ValueError(
            f"{file} expands from {gigabytes(size)} to {gigabytes(n_bytes)} or more, which is "
            "too much to unpack in memory. If it is real data, unpack it first, and split it if "
            "it is large."
        )
