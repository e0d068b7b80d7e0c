"""Covariates: a user's table, and the numeric design that a regression takes."""

import itertools
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from seqzoo.arguments import listed, shown
from seqzoo.arrays import Floats, Ints
from seqzoo.data import tables


@dataclass(frozen=True, eq=False, repr=False)
class Covariates:
    """Checked covariates. A text or categorical column becomes indicators of its later levels.

    Attributes
    ----------
    frame : DataFrame
        The columns as given.
    levels : mapping
        The levels of each categorical column; the first is the reference.
    values : (rows, terms) array
    terms : tuple of str
        A name for each column of ``values``, such as ``speed`` or ``season=winter``.
    named : bool
        Whether the user named the columns.
    """

    frame: pd.DataFrame
    levels: Mapping[Hashable, pd.Index]
    values: Floats
    terms: tuple[str, ...]
    named: bool

    @classmethod
    def read(cls, table: Any, index: pd.Index) -> Self:
        """Check a table that has a row for each entry of ``index``. ``None`` has no columns."""
        if table is None:
            return cls._encode(pd.DataFrame(index=index), {}, named=True)
        frame = tables.as_frame("covariates", table, prefix="x")
        tables.check_rows("covariates", tables.rows_of(table, frame), index)
        frame = frame.set_axis(index).infer_objects()
        missing = frame.isna().to_numpy()
        if missing.any():
            raise ValueError(
                f"covariates: {tables.first_cell(frame, missing)}, and {missing.sum()} values are "
                "missing in all. A covariate cannot be missing: fill the gaps, for example with "
                ".interpolate(), or leave the column out."
            )
        levels = {name: _levels(column) for name, column in frame.items() if is_factor(column)}
        return cls._encode(frame, levels, named=tables.has_names(table))

    @classmethod
    def _encode(
        cls, frame: pd.DataFrame, levels: Mapping[Hashable, pd.Index], *, named: bool
    ) -> Self:
        blocks = [np.empty((len(frame), 0))]
        terms = []
        for name, column in frame.items():
            if name in levels:
                blocks.append(_indicators(column, levels[name]))
                terms += [f"{name}={level}" for level in levels[name][1:]]
            else:
                blocks.append(as_covariate(column))
                terms.append(str(name))
        design = tables.frozen(np.hstack(blocks))
        return cls(frame=frame, levels=levels, values=design, terms=tuple(terms), named=named)

    def like(self, fitted: Self) -> Self:
        """Put new covariates in the columns and levels that a model was fitted with."""
        frame = tables.match_columns(
            "covariates", self.frame, list(fitted.frame), by_name=self.named and fitted.named
        )
        return self._encode(frame, fitted.levels, named=fitted.named)

    def for_terms(self, terms: Iterable[Hashable]) -> Self:
        """Give each categorical column the levels that the names of coefficients imply."""
        frame = self.frame.copy()
        levels = dict(self.levels)
        for name, column_levels in self.levels.items():
            prefix = f"{name}="
            present = list(map(str, column_levels))
            coded = [str(t).removeprefix(prefix) for t in terms if str(t).startswith(prefix)]
            reference = [level for level in present if level not in coded]
            if coded and len(reference) <= 1 and coded != present[1:]:
                frame[name] = frame[name].map(str)
                levels[name] = pd.Index([*(reference or ["(reference)"]), *coded])
        return self._encode(frame, levels, named=self.named)

    def take(self, positions: Ints) -> Self:
        """Give some rows."""
        return replace(self, frame=self.frame.iloc[positions], values=self.values[positions])

    def followed_by(self, rows: pd.DataFrame) -> Self:
        """Add rows at the end."""
        more = self.read(rows, rows.index).like(self)
        frame = pd.concat([self.frame, more.frame])
        return replace(self, frame=frame, values=np.vstack([self.values, more.values]))

    def with_terms(self, *leading: str) -> list[str]:
        """Name the terms of a regression in which ``leading``, such as an intercept, come first."""
        terms = pd.Index([*leading, *self.terms])
        if terms.has_duplicates:
            raise ValueError(
                f"covariates: the model already has a term named "
                f"{listed(terms[terms.duplicated()])}. Rename the column."
            )
        return list(terms)

    def check_identifiable(self, values: Floats) -> None:
        """Refuse terms that a regression on ``values``, the rows it uses, could not tell apart."""
        single = [str(name) for name, levels in self.levels.items() if len(levels) < 2]
        check_identifiable(values, self.terms, constant=single)


def check_identifiable(values: Floats, terms: Sequence[str], constant: Sequence[str] = ()) -> None:
    """Refuse columns that a regression with an intercept could not tell apart."""
    if len(values):
        constant = [*constant, *itertools.compress(terms, np.ptp(values, axis=0) == 0)]
    if constant:
        raise ValueError(
            f"covariates: {listed(constant)} is constant, so its effect cannot be told from "
            "the intercept. Leave it out."
        )
    if collinear := tables.dependent_column(values):
        dependent, earlier = collinear
        remedy = "Leave one out."
        if terms[dependent].startswith(("cr(", "cc(", "cs(")):
            remedy = "Such a spline holds an intercept of its own; add constraints='center' to it."
        raise ValueError(
            f"covariates: {shown(terms[dependent])} is a copy or a linear combination of "
            f"{listed([terms[i] for i in earlier])}, so their effects cannot be told "
            f"apart. {remedy}"
        )


def is_factor(column: pd.Series) -> bool:
    """Tell labels from numbers. Text that is mostly numbers is a numeric column with a fault.

    A leading zero, as in "07", marks a code. For other codes, use ``.astype("category")``.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    if column.dtype.kind in "biufcmM":
        return False
    as_text = column.astype(str).str.replace(",", ".")
    if as_text.str.fullmatch(r"0\d+").any():
        return True
    return bool(pd.to_numeric(as_text, errors="coerce").notna().mean() <= 0.5)


def as_covariate(column: pd.Series) -> Floats:
    """Read a numeric column (rows, 1), or say which cell is not a number."""
    try:
        return tables.as_numbers("covariates", column.to_frame())
    except ValueError as error:
        message = str(error)
        if column.dtype.kind == "O":
            message += ' If its values are labels, use .astype("category").'
        raise ValueError(message) from None


def _levels(column: pd.Series) -> pd.Index:
    return pd.Categorical(column).remove_unused_categories().categories


def _indicators(column: pd.Series, levels: pd.Index) -> Floats:
    codes = levels.get_indexer(pd.Index(column))
    if (codes < 0).any():
        cell = tables.first_cell(column.to_frame(), (codes < 0)[:, None])
        raise ValueError(
            f"covariates: {cell}, but the model was fitted with the levels {listed(levels)}."
        )
    return (codes[:, None] == np.arange(1, len(levels))).astype(float)
