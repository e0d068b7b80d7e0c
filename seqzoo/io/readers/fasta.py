"""FASTA files."""

import re
from typing import NamedTuple

from seqzoo.io.readers.source import Source

_NUCLEOTIDES = re.compile(r"[ACGTURYKMSWBDHVNX.*-]*")


class Record(NamedTuple):
    """The first word of a record's header, and its letters in capitals."""

    name: str
    letters: str


def is_fasta(source: Source) -> bool:
    """Recognise a first record, after any comments."""
    return bool(re.match(r"\s*(;.*\n\s*)*>", source.text(4096)))


def read_records(source: Source) -> list[Record]:
    """Give the records, each of which must have letters."""
    names: list[str] = []
    bodies: list[list[str]] = []
    for number, line in enumerate(map(str.strip, source.text().splitlines()), start=1):
        if line.startswith(">"):
            words = line[1:].split()
            names.append(words[0] if words else "")
            bodies.append([])
        elif line and not line.startswith(";"):
            letters = "".join(line.split()).upper()
            if not names or re.search(r"[^A-Z.*-]", letters):
                raise ValueError(
                    f"{source.path}, line {number}: expected a '>' header and then nucleotides or "
                    f"amino acids, not {line[:30]!r}."
                )
            bodies[-1].append(letters)
    if not names:
        raise ValueError(f"{source.path} has no FASTA record.")
    records = [Record(name, "".join(body)) for name, body in zip(names, bodies, strict=True)]
    for record in records:
        if not record.letters:
            raise ValueError(f"{source.path}: record {record.name!r} has no letters.")
    return records


def are_nucleotides(records: list[Record]) -> bool:
    """Tell DNA and RNA from protein."""
    letters = "".join(record.letters for record in records)
    n_bases = sum(map(letters.count, "ACGTUN-"))
    return bool(_NUCLEOTIDES.fullmatch(letters)) and n_bases > len(letters) / 2
