"""FASTA files."""

import re

from seqzoo.io.readers.source import Source

_NUCLEOTIDES = re.compile(r"[ACGTURYKMSWBDHVNX.*-]*")


def is_fasta(source: Source) -> bool:
    """Recognise a first record, after any comments."""
    return bool(re.match(r"\s*(;.*\n\s*)*>", source.text(4096)))


def records(source: Source) -> list[tuple[str, str]]:
    """Give each record's first word and its letters in capitals."""
    found: list[tuple[str, list[str]]] = []
    for number, line in enumerate(map(str.strip, source.text().splitlines()), start=1):
        if line.startswith(">"):
            found.append((next(iter(line[1:].split()), ""), []))
        elif line and not line.startswith(";"):
            letters = "".join(line.split()).upper()
            if not found or re.search(r"[^A-Z.*-]", letters):
                raise ValueError(
                    f"{source.path}, line {number}: expected a '>' header and then nucleotides or "
                    f"amino acids, not {line[:30]!r}."
                )
            found[-1][1].append(letters)
    if not found:
        raise ValueError(f"{source.path} has no FASTA record.")
    if empty := [name for name, lines in found if not lines]:
        raise ValueError(f"{source.path}: record {empty[0]!r} has no letters.")
    return [(name, "".join(lines)) for name, lines in found]


def are_nucleotides(found: list[tuple[str, str]]) -> bool:
    """Tell DNA and RNA from protein."""
    letters = "".join(own for _, own in found)
    plain = sum(map(letters.count, "ACGTUN-"))
    return bool(_NUCLEOTIDES.fullmatch(letters)) and plain > len(letters) / 2
