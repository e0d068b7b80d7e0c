"""``read_sequences``: symbols from a wide or long table, a gene, a track or a text."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from seqzoo.arguments import one_of, shown
from seqzoo.data import preprocessing, shapes
from seqzoo.data.sequences import Sequences
from seqzoo.data.symbols import in_order
from seqzoo.exceptions import warn
from seqzoo.io.atomic import PathLike
from seqzoo.io.readers import binary, fasta, movebank, panels
from seqzoo.io.readers.labels import Spelling, as_covariates
from seqzoo.io.readers.opening import is_text, open_table, opened
from seqzoo.io.readers.points import is_named_id
from seqzoo.io.readers.source import Source
from seqzoo.io.readers.table import Table, as_ids, read_missing
from seqzoo.io.readers.times import parse_times, past_midnight
from seqzoo.io.readers.trimming import is_blank


def read_sequences(
    path: PathLike,
    *,
    columns: Any = None,
    id: Hashable | None = None,
    time: Hashable | None = None,
    state: Hashable | None = None,
    weights: Hashable | None = None,
    covariates: Any = None,
    alphabet: Iterable[Hashable] | None = None,
    missing: Any = None,
    ignore_case: bool | None = None,
    gaps: str | None = None,
    joiner: str | None = None,
    tokens: str | None = None,
    min_count: int = 1,
    cell_km: float | None = None,
    **dialect: Any,
) -> Sequences:
    """Read sequences of symbols.

    A table is wide, with a row per sequence, unless ``state`` is given. One column is a sequence
    in each cell if the cells look like TraMineR's ``A-B-B``, and otherwise one long sequence.
    FASTA files and Movebank exports are recognised.

    Parameters
    ----------
    path : path
    columns : names, positions, or ranges such as ``"a15:a30"``, optional
        The steps of a wide table. By default all but an id, if they look alike.
    id, time, state : column, optional
        In a long table, ``id`` names the sequence and ``time`` orders its rows.
    weights, covariates : columns, optional
    alphabet : sequence of symbols, optional
    missing : list, optional
        The codes for a gap, besides a blank. ``[]`` makes a state of NA.
    ignore_case : bool, optional
        Whether labels that differ only by case are one state. By default they are not, with a
        warning.
    gaps : {"missing", "ignore"}, optional
        As in ``Sequences.from_long``. In a table of one column, whether blank rows are steps.
    joiner : str, optional
        What stands between the states in one cell; ``""`` if each character is a state.
    tokens : {"words", "codons"}, optional
        Read prose as one sequence of words, or FASTA records as codons instead of letters.
    min_count : int
        Rarer words are left out.
    cell_km : float, optional
        For Movebank: the side of the grid's square cells, which are the symbols.
    **dialect
        ``sep``, ``decimal``, ``encoding``, ``header``, ``skip_rows``, ``table`` or
        ``date_format``, where the file does not make them plain.
    """
    if gaps is not None:
        one_of("gaps", gaps, ("missing", "ignore"))
    if tokens is not None:
        one_of("tokens", tokens, ("words", "codons"))
    with opened(path, dialect) as (source, written):
        if tokens == "words":
            return preprocessing.words(_prose(source), min_count=min_count)
        if tokens == "codons" or (is_text(source) and fasta.is_fasta(source)):
            found = fasta.records(source)
            return preprocessing.codons_of(found, 0) if tokens else _letters(found, alphabet)
        table = open_table(source, written, columns, id, time, state, weights, covariates)
        if movebank.is_movebank(table) and (cell_km is not None or columns is state is None):
            return tracks(table, cell_km)[0]

        roles = _Roles(
            table.find_one("id", id),
            table.find_one("time", time),
            table.find_one("weights", weights),
            [] if covariates is None else table.find("covariates", covariates),
        )
        known = None if alphabet is None else list(alphabet)
        spelling = Spelling(read_missing(missing), ignore_case, known)
        if state is None:
            return _wide(table, roles, spelling, columns, joiner, gaps)
        if columns is not None:
            raise ValueError("Give columns= for a wide table or state= for a long one, not both.")
        return _long(table, roles, spelling, table.find_one("state", state), gaps)


@dataclass(frozen=True)
class _Roles:
    """The columns that are not states."""

    id: Hashable | None
    time: Hashable | None
    weights: Hashable | None
    terms: list[Hashable]

    def read(self, table: Table, steps: list[Hashable], gaps: str | None) -> pd.DataFrame:
        if len(table.columns) == 1 and gaps != "ignore":
            return _lone_column(table, gaps)
        numeric = [name for name in self.terms if table.is_numeric(name)]
        labels = [name for name in self.terms if name not in numeric]
        numeric += [] if self.weights is None else [self.weights]
        keys = [name for name in (self.id, self.time) if name is not None]
        return table.read(numeric, [*steps, *labels], keys)


def _lone_column(table: Table, gaps: str | None) -> pd.DataFrame:
    """Read a table in which a blank row may be a missing step."""
    frame = table.read(labels=table.columns, keep_blank_rows=True)
    blank = is_blank(frame.iloc[:, 0])
    if not blank.any() or gaps == "missing" or table.marks_gaps or table.quotes_blanks:
        return frame
    warn(
        f'{blank.sum()} blank rows were left out. Pass gaps="missing" if they are steps at which '
        'the state is missing, or gaps="ignore" to confirm this.'
    )
    return frame[~blank].reset_index(drop=True)


def tracks(table: Table, cell_km: float | None) -> tuple[Sequences, pd.DataFrame]:
    """Give each animal's grid cells, and the edges of the cells."""
    if cell_km is None:
        raise ValueError("it is a Movebank export. Pass cell_km=, the side of the grid's cells.")
    return preprocessing.grid_cells(
        movebank.read_fixes(table),
        latitude="latitude",
        longitude="longitude",
        size_km=cell_km,
        id="animal",
        time="time",
    )


def _wide(
    table: Table,
    roles: _Roles,
    spelling: Spelling,
    columns: Any,
    joiner: str | None,
    gaps: str | None,
) -> Sequences:
    if roles.time is not None:
        raise ValueError("time= is for a long table, which also needs state=.")
    steps, id_ = panels.choose_steps(table, columns, roles.id, [roles.weights, *roles.terms])
    if spelling.alphabet is None:
        panels.refuse_second_header(table, steps)
    cut = panels.joiner(table, steps[0], joiner) if len(steps) == 1 else None
    frame = replace(roles, id=id_).read(table, steps, gaps if cut is None else "ignore")
    if cut is not None:
        cells = panels.split_cells(frame[steps[0]], cut, spelling)
    else:
        symbols = spelling.symbols([frame[name] for name in steps])
        cells = panels.wide_cells(symbols, steps if table.named else None)
    if cells.form != "flat":
        cells = panels.labelled(cells, frame.index if id_ is None else as_ids(frame[id_]))
    elif id_ is not None and columns is None and table.is_numeric(id_) and not is_named_id(id_):
        return _long(table, replace(roles, time=id_), spelling, steps[0], gaps)
    elif roles.id is not None or roles.terms or roles.weights is not None:
        raise ValueError(
            f"column {shown(steps[0])} has one state in each row. Pass it as state= if the table "
            "is long, or pass joiner= if each cell is a sequence."
        )
    elif id_ is not None and columns is None:
        warn(
            f"Each row was read as one step of a single sequence, although it has an id. Pass "
            f"state={steps[0]!r} to confirm this, or joiner='' if each character is a step."
        )
    return Sequences(
        cells,
        alphabet=spelling.alphabet,
        weights=None if roles.weights is None else frame[roles.weights].to_numpy(),
        covariates=as_covariates(frame[roles.terms]).set_axis(cells.ids) if roles.terms else None,
    )


def _long(
    table: Table, roles: _Roles, spelling: Spelling, state: Hashable, gaps: str | None
) -> Sequences:
    taken = [roles.id, roles.time, state, roles.weights, *roles.terms]
    time = panels.time_column(table, roles.time, taken)
    roles = replace(roles, id=panels.owner_column(table, roles.id, taken), time=time)
    frame = roles.read(table, [state], gaps).reset_index(drop=True)
    (symbols,) = spelling.symbols([frame[state]])
    owner = "(sequence)" if roles.id is None else roles.id
    frame[roles.terms] = as_covariates(frame[roles.terms])
    frame[owner] = 0 if roles.id is None else as_ids(frame[owner])
    frame[state] = symbols.reorder_categories(in_order(symbols.categories))
    if time is not None:
        times = parse_times(frame[time], table.dialect.date_format)
        frame[time] = past_midnight(times, frame[owner])
        if roles.id is None and not frame[time].is_unique:
            raise ValueError(
                f"column {shown(time)} repeats a time. If there are several sequences, pass id=."
            )
    return Sequences.from_long(
        frame,
        id=owner,
        time=time,
        state=state,
        weights=roles.weights,
        covariates=roles.terms,
        alphabet=spelling.alphabet,
        gaps=gaps,
    )


def _letters(found: list[tuple[str, str]], alphabet: Iterable[Hashable] | None) -> Sequences:
    """Take gaps, and the codes for an unknown base or residue, as missing."""
    letters = np.frombuffer("".join(own for _, own in found).encode(), "S1").astype("U1")
    known = list("ACGTU" if fasta.are_nucleotides(found) else "ACDEFGHIKLMNOPQRSTUVWY*")
    values = pd.Categorical(pd.Series(letters).where(np.isin(letters, known)))
    lengths, names = np.array([len(own) for _, own in found]), pd.Index([n for n, _ in found])
    steps = pd.RangeIndex(lengths.max()), shapes.positions_within(lengths)
    return Sequences(shapes.Cells(values, lengths, names, *steps, "ragged"), alphabet=alphabet)


def _prose(source: Source) -> str:
    if is_text(source):
        return source.text()
    lines = [own for own in binary.r_objects(source).values() if getattr(own, "ndim", 0) == 1]
    if len(lines) != 1:
        raise ValueError("words are read from a text file, or an R file of one character vector.")
    return "\n".join(map(str, lines[0]))
