"""Fill the gaps in covariates from their neighbours in time."""

from typing import Any

import numpy as np
import pandas as pd

from seqzoo.arguments import listed, shown
from seqzoo.exceptions import warn


def refuse_empty(frame: pd.DataFrame) -> None:
    """Refuse the columns that have no value at all."""
    empty = [
        name for name, column in frame.items() if pd.isna(column.iloc[0]) and column.isna().all()
    ]
    if empty:
        others = f", and so is {listed(empty[1:])}" if empty[1:] else ""
        raise ValueError(
            f"column {shown(empty[0])} is empty{others}. Leave it out, or choose another."
        )


def fill_covariates(
    covariates: pd.DataFrame, series_ids: Any, *, allowed: bool, confirmed: bool
) -> pd.DataFrame:
    """Interpolate numbers and carry labels forward, within each series."""
    n_missing = covariates.isna().sum()
    if not n_missing.any():
        return covariates
    names = listed(n_missing.index[n_missing > 0])
    what = f"{n_missing.sum()} values of the covariate {names} are missing"
    if not allowed:
        raise ValueError(f"{what}. Pass interpolate=True to fill them from their neighbours.")
    if series_ids is None:
        series_ids = np.zeros(len(covariates))
    groups = covariates.reset_index(drop=True).groupby(series_ids)
    for name, counts in groups.count().items():
        if not counts.all():
            raise ValueError(
                f"the covariate {shown(name)} is empty in series {shown(counts.idxmin())}. Leave "
                "out the covariate or that series."
            )
    if not confirmed:
        warn(f"{what}, and were filled from their neighbours. Pass interpolate=True to confirm it.")
    return groups.transform(_fill_column).set_axis(covariates.index)


def _fill_column(column: pd.Series) -> pd.Series:
    if column.dtype.kind == "f":
        column = column.interpolate()
    return column.ffill().bfill()
