"""Columns of angles: their unit, and their codes for a missing value."""

import numpy as np
import pandas as pd

from seqzoo.data.angles import FULL_TURN
from seqzoo.exceptions import warn
from seqzoo.io.readers.numbers import LARGE_SENTINELS, refuse_sentinel


def mask_sentinels(angles: pd.DataFrame, covariates: pd.DataFrame) -> pd.DataFrame:
    """Blank the sentinel values that no angle can be, and ask about those that one could."""
    extreme = np.fmax.reduce(_max_abs(angles)) >= min(map(abs, LARGE_SENTINELS))
    if extreme and (coded := angles.isin(LARGE_SENTINELS)).any(axis=None):
        found = ", ".join(f"{code:g}" for code in np.unique(angles.to_numpy()[coded]))
        warn(
            f"{coded.sum(axis=None)} angles are {found}, and were read "
            f"as missing. Pass missing=[{found}] to confirm it."
        )
        angles = angles.mask(coded)
    for name, column in [*angles.items(), *covariates.items()]:
        refuse_sentinel(column, positive=name in angles)
    return angles


def _max_abs(angles: pd.DataFrame) -> list[float]:
    columns = [column.to_numpy() for _, column in angles.items()]
    return [max(np.fmax.reduce(column), -np.fmin.reduce(column)) for column in columns]


def infer_unit(angles: pd.DataFrame) -> str:
    """Tell degrees from radians, if the range of the angles leaves no doubt."""
    sizes = np.nan_to_num(_max_abs(angles))
    turn = 1.005 * FULL_TURN["radians"]
    in_tens = sizes.max() <= 36 and len(angles) > 20 and not (angles % 1 > 0).any(axis=None)
    if sizes.min() > 2 * turn and not in_tens:
        return "degrees"
    if sizes.max() <= turn and (angles.head(10_000).fillna(0) % 1 != 0).any(axis=None):
        return "radians"
    reach = " and ".join(f"{size:.3g}" for size in sizes)
    raise ValueError(
        f"the angles reach {reach}, which does not show their unit. Pass unit='degrees' or "
        "unit='radians'; all angles must be in the same one, and not in tens of degrees."
    )
