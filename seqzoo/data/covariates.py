"""Covariates: a user's table, and the numeric design that a regression takes."""

from collections.abc import Hashable, Iterable, Mapping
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
        levels = {name: _levels(column) for name, column in frame.items() if _is_labels(column)}
        return cls._encode(frame, levels, named=tables.has_names(table))

    @classmethod
    def _encode(
        cls, frame: pd.DataFrame, levels: Mapping[Hashable, pd.Index], *, named: bool
    ) -> Self:
        blocks, terms = [np.empty((len(frame), 0))], []
        for name, column in frame.items():
            if name in levels:
                blocks.append(_indicators(column, levels[name]))
                terms += [f"{name}={level}" for level in levels[name][1:]]
            else:
                blocks.append(_numbers(column))
                terms.append(str(name))
        return cls(frame, levels, tables.frozen(np.hstack(blocks)), tuple(terms), named)

    def like(self, fitted: Self) -> Self:
        """Put new covariates in the columns and levels that a model was fitted with."""
        frame = tables.match_columns(
            "covariates", self.frame, list(fitted.frame), by_name=self.named and fitted.named
        )
        return self._encode(frame, fitted.levels, named=fitted.named)

    def for_terms(self, terms: Iterable[Hashable]) -> Self:
        """Give each categorical column the levels that the names of coefficients imply."""
        frame, levels = self.frame.copy(), dict(self.levels)
        for name, own in self.levels.items():
            prefix = f"{name}="
            later = [str(t).removeprefix(prefix) for t in terms if str(t).startswith(prefix)]
            reference = [str(level) for level in own if str(level) not in later]
            if later and len(reference) <= 1 and later != list(map(str, own[1:])):
                frame[name] = frame[name].map(str)
                levels[name] = pd.Index([*(reference or ["(reference)"]), *later])
        return self._encode(frame, levels, named=self.named)

    def take(self, positions: Ints) -> Self:
        """Give some rows."""
        return replace(self, frame=self.frame.iloc[positions], values=self.values[positions])

    def with_terms(self, *own: str) -> list[str]:
        """Name the terms of a regression that has some of its own before these."""
        terms = pd.Index([*own, *self.terms])
        if terms.has_duplicates:
            raise ValueError(
                f"covariates: the model already has a term named "
                f"{listed(terms[terms.duplicated()])}. Rename the column."
            )
        return list(terms)

    def check_identifiable(self, values: Floats) -> None:
        """Refuse terms that a regression on ``values``, the rows it uses, could not tell apart."""
        constant = [str(name) for name, levels in self.levels.items() if len(levels) < 2]
        if len(values):
            constant += [self.terms[j] for j in np.flatnonzero(np.ptp(values, axis=0) == 0)]
        if constant:
            raise ValueError(
                f"covariates: {listed(constant)} is constant, so its effect cannot be told from "
                "the intercept. Leave it out."
            )
        if found := tables.dependent_column(values):
            raise ValueError(
                f"covariates: {shown(self.terms[found[0]])} is a copy or a linear combination of "
                f"{listed([self.terms[i] for i in found[1]])}, so their effects cannot be told "
                "apart. Leave one out."
            )


def _is_labels(column: pd.Series) -> bool:
    """Tell labels from numbers. Text that is mostly numbers is a numeric column with a fault.

    A leading zero, as in "07", marks a code. For other codes, use ``.astype("category")``.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    if column.dtype.kind in "biufcmM":
        return False
    as_text = column.astype(str).str.replace(",", ".")
    codes = as_text.str.fullmatch(r"0\d+").any()
    return bool(codes or pd.to_numeric(as_text, errors="coerce").notna().mean() <= 0.5)


def _numbers(column: pd.Series) -> Floats:
    try:
        return tables.as_numbers("covariates", column.to_frame())
    except ValueError as error:
        hint = ' If its values are labels, use .astype("category").' * (column.dtype.kind == "O")
        raise ValueError(f"{error}{hint}") from None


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
