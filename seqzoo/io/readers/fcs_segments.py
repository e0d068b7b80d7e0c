"""The HEADER, TEXT and DATA segments of an FCS file, in versions 2.0 to 3.2 of the standard."""

import math
import re
from dataclasses import dataclass

import numpy as np

from seqzoo.arrays import Floats
from seqzoo.exceptions import warn

MAGIC = re.compile(rb"FCS[23]\.\d[ \0]")
_HEADER_SIZE = 58
_FLOAT_BITS = {"F": 32, "D": 64}


@dataclass(frozen=True, kw_only=True)
class DataSet:
    """One data set of a file.

    Attributes
    ----------
    contents : memoryview
        The file from this data set's HEADER on, since its offsets count from there.
    keywords : dict
        Those that have a value, in capitals and without padding.
    """

    contents: memoryview
    keywords: dict[str, str]

    def text(self, keyword: str) -> str:
        """Give the value of a keyword that the standard requires."""
        if keyword not in self.keywords:
            raise _damaged(f"it lacks the keyword {keyword}")
        return self.keywords[keyword]

    def numbers(self, keyword: str) -> list[float]:
        """Give the numbers, between commas, that a keyword holds."""
        text = self.text(keyword)
        try:
            numbers = [float(cell) for cell in text.split(",")]
        except ValueError:
            numbers = [math.nan]
        if not all(map(math.isfinite, numbers)):
            raise _damaged(f"its keyword {keyword} is {text!r}, where a number belongs")
        return numbers

    def number(self, keyword: str, default: float | None = None) -> float:
        """Give the number that a keyword holds. Without a default, the keyword is required."""
        if default is not None and keyword not in self.keywords:
            return default
        number, *others = self.numbers(keyword)
        if others or number < 0:
            raise _damaged(f"its keyword {keyword} is {self.keywords[keyword]!r}")
        return number

    def data_type(self, n: int) -> str:
        """Give the letter for the type of parameter ``n``, which counts from 1."""
        return (self.keywords.get(f"$P{n}DATATYPE") or self.text("$DATATYPE")).upper()


def data_sets(contents: bytes, encoding: str | None) -> list[DataSet]:
    """Follow the chain of data sets, and read the keywords of each."""
    found = [_read_data_set(memoryview(contents), encoding)]
    while offset := int(found[-1].number("$NEXTDATA", default=0)):
        try:
            found.append(_read_data_set(found[-1].contents[offset:], encoding))
        except ValueError:
            warn(f"The FCS file is damaged or cut short after data set {len(found)}.")
            break
    return found


def read_events(data_set: DataSet) -> Floats:
    """Give the values as they are stored, with a row per event and a column per parameter."""
    if data_set.keywords.get("$MODE", "L").upper() != "L":
        raise ValueError("it is an FCS file of histograms, not of events. Export it in list mode.")
    sizes = [_value_size(data_set, n) for n in range(1, int(data_set.number("$PAR")) + 1)]
    if not sizes:
        raise _damaged("it has no parameters")
    start, n_events = _locate_events(data_set, event_size=sum(sizes))
    stored = np.frombuffer(data_set.contents, np.uint8, n_events * sum(sizes), offset=start)
    records = stored.reshape(n_events, sum(sizes))
    order = _byte_order(data_set)

    events = np.empty((n_events, len(sizes)), order="F")
    for j, cells in enumerate(np.split(records, np.cumsum(sizes)[:-1], axis=1)):
        if data_set.data_type(j + 1) in _FLOAT_BITS:
            events[:, j] = cells.view(f"{order}f{sizes[j]}")[:, 0]
        else:
            events[:, j] = _integers(cells, order, value_range=data_set.number(f"$P{j + 1}R"))
    return events


def _damaged(cause: str) -> ValueError:
    return ValueError(f"it is an FCS file that is damaged or cut short ({cause}).")


def _header_offsets(contents: memoryview, position: int) -> tuple[int, int]:
    """Give a segment's first and last byte. A blank stands for 0."""
    fields = (
        bytes(contents[start : start + 8]).strip(b" \0") for start in (position, position + 8)
    )
    first, last = (int(field) if field.isdigit() else 0 for field in fields)
    return first, last


def _read_data_set(contents: memoryview, encoding: str | None) -> DataSet:
    first, last = _header_offsets(contents, position=10)
    if not MAGIC.match(contents) or not _HEADER_SIZE <= first < last <= len(contents):
        raise _damaged("its keywords are not where its header says")
    text = bytes(contents[first : last + 1])
    primary = DataSet(contents=contents, keywords=_parse_keywords(text, encoding))

    first = int(primary.number("$BEGINSTEXT", default=0))
    last = int(primary.number("$ENDSTEXT", default=0))
    supplement = bytes(contents[first : last + 1])
    # Some instruments keep their settings there, in a form of their own.
    if not first or supplement[:1] != text[:1]:
        return primary
    keywords = _parse_keywords(supplement, encoding) | primary.keywords
    return DataSet(contents=contents, keywords=keywords)


def _parse_keywords(segment: bytes, encoding: str | None) -> dict[str, str]:
    """Split at the delimiter, which is the first byte, and which is doubled inside a value.

    A keyword ends at any delimiter. So the empty values that instruments write, though the
    standard forbids them, do not join two keywords into one.
    """
    delimiter = segment[:1]
    pattern = rb"([^D]++)D((?:[^D]|DD)*+)(?:D|\Z)".replace(b"D", rb"\x%02x" % segment[0])
    pairs = re.compile(pattern)
    keywords = {}
    position = 1
    while pair := pairs.match(segment, position):
        keyword = _decode(pair[1], encoding).upper()
        if value := _decode(pair[2].replace(2 * delimiter, delimiter), encoding):
            keywords[keyword] = value
        position = pair.end()
    return keywords


def _decode(text: bytes, encoding: str | None) -> str:
    try:
        decoded = text.decode(encoding or "utf-8")
    except UnicodeDecodeError:  # UTF-8 is required only from version 3.1.
        decoded = text.decode("latin-1")
    return decoded.replace("\0", "").strip()


def _value_size(data_set: DataSet, n: int) -> int:
    """Give the number of bytes that parameter ``n`` takes in each event."""
    data_type = data_set.data_type(n)
    if data_type not in ("I", *_FLOAT_BITS):
        raise ValueError(
            f"it is an FCS file whose values are of type {data_type!r}, and not binary numbers. "
            "Export it as FCS 3.1."
        )
    bits = int(data_set.number(f"$P{n}B"))
    if bits != _FLOAT_BITS.get(data_type, bits):
        raise _damaged(f"parameter {n} has {bits} bits, which type {data_type!r} cannot have")
    if bits not in range(8, 65, 8):
        raise ValueError(
            f"it is an FCS file whose values are packed into {bits} bits. Export it as FCS 3.1."
        )
    return bits // 8


def _byte_order(data_set: DataSet) -> str:
    order = data_set.numbers("$BYTEORD")
    if order == sorted(order):
        return "<"
    if order == sorted(order, reverse=True):
        return ">"
    raise ValueError(
        f"it is an FCS file with the mixed byte order {data_set.text('$BYTEORD')}. Export it as "
        "FCS 3.1."
    )


def _locate_events(data_set: DataSet, event_size: int) -> tuple[int, int]:
    """Give the first byte of the events and their number.

    HEADER and TEXT both give the offsets. Either may be 0, or wrong, and the last byte is often
    off by one. So the pair is taken whose length is nearest to that of the events.
    """
    in_header = _header_offsets(data_set.contents, position=26)
    in_text = int(data_set.number("$BEGINDATA", 0)), int(data_set.number("$ENDDATA", 0))
    stated = {
        where: pair for where, pair in (("HEADER", in_header), ("TEXT", in_text)) if all(pair)
    }
    if "$TOT" in data_set.keywords or not stated:
        n_events = int(data_set.number("$TOT"))
    else:  # It is optional in version 2.0.
        first, last = next(iter(stated.values()))
        n_events = (last - first + 2) // event_size
    if n_events <= 0:
        raise ValueError("it is an FCS file with no events.")

    size = n_events * event_size
    text_first, text_last = _header_offsets(data_set.contents, position=10)
    spare_bytes = {}
    for where, (first, last) in stated.items():
        is_in_file = _HEADER_SIZE <= first <= len(data_set.contents) - size
        overlaps_text = first < text_last and first + size > text_first
        if is_in_file and not overlaps_text and last - first + 2 >= size:
            spare_bytes[where] = abs(last - first + 1 - size)
    if not spare_bytes:
        raise _damaged(f"its DATA segment does not hold the {n_events:,} events that it counts")
    best, *tied = (where for where, n in spare_bytes.items() if n == min(spare_bytes.values()))
    first, last = stated[best]
    if any(stated[where][0] != first for where in tied):
        raise _damaged(f"its events start at byte {first} by HEADER, but at {in_text[0]} by TEXT")

    if any(start != first or abs(end - last) > 1 for start, end in stated.values()):
        warn(
            "The FCS file's HEADER and TEXT disagree on where its events are. The offsets in "
            f"{best} were taken, which fit its {n_events:,} events and its size."
        )
    if spare_bytes[best] >= max(event_size, 2):
        warn(
            f"The FCS file counts {n_events:,} events, and only these were read, though it has "
            f"room for {n_events + spare_bytes[best] // event_size:,}."
        )
    return first, n_events


def _integers(cells: np.ndarray, order: str, value_range: float) -> np.ndarray:
    """Join each row of bytes. Bits above those that the range needs are flags, and are dropped."""
    n_events, size = cells.shape
    padded = np.zeros((n_events, 8), np.uint8)
    padded[:, :size] = cells if order == "<" else cells[:, ::-1]
    values = padded.view("<u8")[:, 0]
    n_bits = (math.ceil(value_range) - 1).bit_length()
    if value_range > 1 and n_bits < 8 * size:
        values &= np.uint64(2**n_bits - 1)
    return values
