"""Text that is no table, and would give nonsense if it were read as one."""

import re

from seqzoo.io.readers import fasta, gutenberg, spmf

_LETTERS = "Convert it to FASTA."
_BY_START = {
    r"(?i)<(!doctype html|html|table|\?xml)\b": (
        "it is a web page or XML. Export its table as CSV or xlsx."
    ),
    r"@.*\n[A-Za-z.]+\n\+": f"it is a FASTQ file. {_LETTERS}",
    r"LOCUS {2,}\S+ +\d+ (bp|aa)": f"it is a GenBank file. {_LETTERS}",
    r"CLUSTAL .*alignment|# STOCKHOLM \d|#NEXUS": f"it is an alignment. {_LETTERS}",
}


def refuse_unknown_formats(lines: list[str]) -> None:
    """Say what the first lines are, if they are in a format that no reader takes."""
    start = "".join(lines[:5]).lstrip()
    for pattern, message in _BY_START.items():
        if re.match(pattern, start):
            raise ValueError(message)


def refuse_formats_of_symbols(lines: list[str], *, n_skipped: int) -> None:
    """Say how to read the first lines, if they are in a format that ``read_sequences`` takes."""
    if (position := fasta.find_record(lines)) is not None:
        if fasta.is_fasta(lines):
            raise ValueError("it is a FASTA file, which holds symbols. Use read_sequences.")
        n_lines = n_skipped + position
        raise ValueError(
            f"a FASTA record starts on line {n_lines + 1}, after other text. Use read_sequences, "
            f"and pass skip_rows={n_lines}."
        )
    if spmf.is_spmf(lines):
        raise ValueError(
            "it is in SPMF's format, which holds symbols. Use read_sequences, and name no column. "
            "If it is a table, pass sep=' '."
        )
    if gutenberg.is_book("".join(lines)):
        raise ValueError(
            'it is a book from Project Gutenberg. Use read_sequences, and pass tokens="words".'
        )
