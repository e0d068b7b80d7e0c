"""The blank data that ``HMM.simulate`` fills, with the columns that its parameters imply."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from seqzoo.data import TimeSeries
from seqzoo.data.container import replace_fields
from seqzoo.models.hmm.channel import Assignment
from seqzoo.models.hmm.emissions.base import Emission
from seqzoo.models.hmm.emissions.domains import Domain
from seqzoo.models.parameters import ParamsLike, labels_along


def columns_of(key: Hashable) -> tuple[Hashable, ...]:
    """Give the columns that a key of ``emission`` stands for."""
    return key if isinstance(key, tuple) else (key,)


def simulated_columns(emission: Any, params: ParamsLike) -> list[Hashable]:
    """Find the columns that parameters are for. Whole numbers stand for unnamed ones."""
    if isinstance(emission, Mapping):
        return [column for key in emission for column in columns_of(key)]
    family = emission
    for name, (dims, _) in reversed(family.described_parameters().items()):
        found = [key for key in (name, f"{name}_coef") if key in params]
        if found and family.axis in dims:
            axis = np.ndim(params[found[0]]) - len(dims) - (found[0] != name)
            labels = labels_along(params[found[0]], axis)
            return list(range(np.shape(params[found[0]])[axis]) if labels is None else labels)
        pattern = re.compile(rf"(?!dwell_)(.+)_{re.escape(name)}(_coef)?")
        prefixed = [match[1] for key in params if (match := pattern.fullmatch(str(key)))]
        if prefixed and not found and family.axis is None:
            return list(dict.fromkeys(prefixed))
    return list(range(family.n_columns or 1))


def starting(
    blank: TimeSeries,
    assignments: Sequence[Assignment],
    params: ParamsLike,
    n_lags: int,
    start: Any,
) -> TimeSeries:
    """Give blank data the categories that parameters imply, and the values to start from."""
    values, categories = blank.values.copy(), {}
    for family, columns, prefix in assignments:
        values[:, columns] = family.domain.neutral
        if family.domain is Domain.CATEGORY:
            categories[blank.columns[columns[0]]] = _categories(family, prefix, params)
    if start is not None:
        shape = n_lags, values.shape[1]
        try:
            given = np.array(start, float)
            given = np.broadcast_to(given.reshape(-1, 1) if shape[1] == 1 else given, shape)
        except (TypeError, ValueError):
            raise ValueError(f"start must be numbers that broadcast to {shape}.") from None
        times = blank.times()
        values[times < n_lags] = given[times[times < n_lags]]
    return replace_fields(blank.with_values(values), categories=categories)


def _categories(family: Emission, prefix: str, params: ParamsLike) -> pd.Index:
    for name, (dims, _) in family.described_parameters().items():
        for key, n_later_axes in [(prefix + name, 0), (f"{prefix}{name}_coef", 1)]:
            if key in params and dims[-1:] == ("category",) and np.ndim(params[key]) > n_later_axes:
                axis = np.ndim(params[key]) - 1 - n_later_axes
                labels = labels_along(params[key], axis)
                return pd.RangeIndex(np.shape(params[key])[axis]) if labels is None else labels
    return pd.RangeIndex(2)  # Reading the parameters then says what is missing.
