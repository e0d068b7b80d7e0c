"""Fill the gaps in covariates from their neighbours in time."""

from typing import Any

import numpy as np
import pandas as pd

from seqzoo.arguments import listed
from seqzoo.exceptions import warn


def fill_covariates(
    covariates: pd.DataFrame, series_ids: Any, *, allowed: bool, confirmed: bool
) -> pd.DataFrame:
    """Interpolate numbers and carry labels forward, within each series."""
    n_missing = covariates.isna().sum()
    if not n_missing.any():
        return covariates
    if empty := list(n_missing.index[n_missing == len(covariates)]):
        raise ValueError(f"the covariate {listed(empty)} is empty. Leave it out.")
    names = listed(n_missing.index[n_missing > 0])
    what = f"{n_missing.sum()} values of the covariate {names} are missing"
    if not allowed:
        raise ValueError(f"{what}. Pass interpolate=True to fill them from their neighbours.")
    if not confirmed:
        warn(f"{what}, and were filled from their neighbours. Pass interpolate=True to confirm it.")
    if series_ids is None:
        series_ids = np.zeros(len(covariates))
    groups = covariates.reset_index(drop=True).groupby(series_ids)
    return groups.transform(_fill_column).set_axis(covariates.index)


def _fill_column(column: pd.Series) -> pd.Series:
    if column.dtype.kind == "f":
        column = column.interpolate()
    return column.ffill().bfill()
