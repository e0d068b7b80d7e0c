"""Case weights, and what resampling does to them."""

from typing import Any

import numpy as np
import pandas as pd

from seqzoo.arrays import Floats, Ints
from seqzoo.data import tables
from seqzoo.exceptions import warn

# Survey weights are expected to average 1, to within this factor.
_MAX_MEAN_RATIO = 4

#: Percentile intervals from resampling m cases are too short by about z sqrt(1 - 1/m) / t(m - 1).
#: Below this many, one that should cover 90% covers under 85%.
FEWEST_CASES = 10


def read_weights(weights: Any, index: pd.Index) -> Floats:
    """Check a weight for each entry of ``index``. ``None`` gives ones."""
    if weights is None:
        return tables.frozen(np.ones(len(index)))
    frame = tables.as_frame("weights", weights, prefix="weight")
    if frame.shape[1] != 1:
        raise ValueError(f"weights must be one column, but has {frame.shape[1]}.")
    tables.check_rows("weights", tables.rows_of(weights, frame), index)
    frame = frame.set_axis(index)
    values = tables.as_numbers("weights", frame)
    faulty = ~(values >= 0)
    if faulty.any():
        raise ValueError(
            f"weights: {tables.first_cell(frame, faulty)}. A weight must be zero or positive."
        )
    if not values.any():
        raise ValueError("weights are all zero, which leaves no data.")
    return tables.frozen(values[:, 0].copy())


def check_scale(weights: Floats) -> Floats:
    """Warn of survey weights whose sum is far from the number of cases."""
    mean = weights[weights > 0].mean()
    if not are_counts(weights) and not 1 / _MAX_MEAN_RATIO < mean < _MAX_MEAN_RATIO:
        warn(
            f"weights average {mean:.3g}, and the BIC counts each case that many times. "
            "If they are survey weights, divide them by their mean."
        )
    return weights


def are_counts(weights: Floats) -> bool:
    """Tell whole-number weights, which count repeated rows, from survey weights."""
    return bool((weights == np.round(weights)).all())


def count_cases(weights: Floats) -> int:
    """Count the independent cases."""
    return int(weights.sum() if are_counts(weights) else np.count_nonzero(weights))


def effective_scale(weights: Floats) -> float:
    """Give the factor with which survey weights sum to Kish's effective sample size."""
    return 1.0 if are_counts(weights) else float(weights.sum() / (weights @ weights))


def independent_cases(weights: Floats) -> tuple[Ints, Floats]:
    """Give a row and a weight for each independent case: a count of three is three cases."""
    if are_counts(weights):
        rows = np.repeat(np.arange(len(weights)), weights.astype(np.int64))
        return rows, np.ones(len(rows))
    return np.flatnonzero(weights), weights[weights > 0]


def resampled(weights: Floats, rng: np.random.Generator) -> Floats:
    """Give the weights after drawing as many cases as there are, with replacement."""
    if are_counts(weights):
        return rng.multinomial(int(weights.sum()), weights / weights.sum()).astype(float)
    present = weights > 0
    return weights * rng.multinomial(present.sum(), present / present.sum())
