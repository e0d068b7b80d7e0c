"""The pieces of a report. They hold plain text, which the template escapes."""

import base64
import io
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

_MOST_ROWS, _FOLDED_ROWS, _DPI = 400, 60, 120


@dataclass(frozen=True)
class Text:
    """A paragraph, with any points listed under it."""

    text: str
    points: tuple[str, ...] = ()
    alert: bool = False


@dataclass(frozen=True)
class Grid:
    """A table. Long ones are folded, and very long ones cut."""

    caption: str
    header: list[str]
    rows: list[list[str]]
    numeric: list[bool]
    marked: list[bool]
    folded: bool

    @classmethod
    def of(cls, caption: str, table: pd.DataFrame, marked: Any = ()) -> Self:
        """Write a table's index and values, marking the rows whose labels are listed."""
        if len(table) > _MOST_ROWS:
            caption += f" The first {_MOST_ROWS} of {len(table):,} rows."
        kept = table.head(_MOST_ROWS)
        flat = kept.rename_axis(index=[own or "" for own in kept.index.names]).reset_index(
            allow_duplicates=True
        )
        columns = [flat.iloc[:, j] for j in range(flat.shape[1])]
        numeric = [
            j >= kept.index.nlevels and own.dtype.kind in "iuf" for j, own in enumerate(columns)
        ]
        rows = [list(row) for row in zip(*(map(written, own) for own in columns), strict=True)]
        header = [str(name) for name in flat.columns]
        return cls(
            caption, header, rows, numeric, list(kept.index.isin(marked)), len(rows) > _FOLDED_ROWS
        )


@dataclass(frozen=True)
class Picture:
    """A figure as a PNG in base 64, with its width in CSS pixels."""

    caption: str
    png: str
    width: int


@dataclass
class Section:
    """A heading and what stands under it."""

    title: str
    parts: list[Text | Grid | Picture] = field(default_factory=list)

    def draw(self, caption: str, make: Callable[[], Figure]) -> None:
        """Add a figure, or the reason that there is none."""
        try:
            self.add(caption, make())
        except ValueError as error:
            self.parts.append(Text(f"A figure is left out: {error}"))

    def add(self, caption: str, figure: Figure) -> None:
        """Add a figure that is drawn already, and close it."""
        try:
            figure.savefig(png := io.BytesIO(), format="png", dpi=_DPI)
        finally:
            plt.close(figure)
        width = round(figure.get_figwidth() * 90)
        self.parts.append(Picture(caption, base64.b64encode(png.getvalue()).decode(), width))


def written(value: Any) -> str:
    """Write a cell.

    >>> list(map(written, [0.123456, 12345.678, 2e-7, 3.0, float("nan"), True]))
    ['0.123', '12,345.7', '0.000', '3', '', 'yes']
    """
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return str(value)
    if np.isnan(value):
        return ""
    if 1e-6 < abs(value) < 5e-4 or 1e9 < abs(value) < np.inf:
        return f"{value:.1e}"
    if abs(value) > 1 and value.is_integer():
        return f"{value:,.0f}"
    return f"{value:,.1f}" if abs(value) >= 100 else f"{value + 0:.3f}".replace("-0.000", "0.000")
