"""What a user's parameters say of the channels and their symbols."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from seqzoo.arguments import listed
from seqzoo.data import Sequences
from seqzoo.data.multichannel import MultichannelSequences
from seqzoo.models.mixture.component import Component
from seqzoo.models.parameters import ParamsLike, labels_along


def channels_in(params: ParamsLike, suffix: str) -> tuple[str, ...]:
    """Name the channels that have an emission matrix; none if there is a plain one."""
    if not isinstance(params, Mapping) or f"emission{suffix}" in params:
        return ()
    ending = f"_emission{suffix}"
    return tuple(str(name).removesuffix(ending) for name in params if str(name).endswith(ending))


def in_alphabets_of(params: ParamsLike, component: Component, data: Sequences) -> Sequences:
    """Recode the data for the columns of the emission matrices."""
    unobserved = set(channels_in(params, component.suffix)) - set(data.channels)
    if unobserved:
        raise ValueError(
            f"Parameters are for the channel {listed(sorted(unobserved))}, which the data lack. "
            "Pass MultichannelSequences with every channel; write unobserved cells as None."
        )
    alphabets = []
    for (name, axis), channel in zip(component.emissions.items(), data.by_channel, strict=True):
        emission = _matrix(params, name)
        symbols = _symbols_of(emission, axis)
        if symbols is None:
            symbols = _unlabelled_symbols(name, np.shape(emission)[-1], channel)
        alphabets.append(symbols)
    return data.with_alphabets(alphabets)


def blank_for(
    params: ParamsLike, component: Component, lengths: np.ndarray, *, flat: bool, covariates: Any
) -> Sequences:
    """Give sequences for a simulation to fill, over the parameters' symbols or else 0, 1, ..."""
    blanks = []
    for name, axis in component.emissions.items():
        emission = _matrix(params, name)
        symbols = _symbols_of(emission, axis)
        alphabet = range(np.shape(emission)[-1]) if symbols is None else symbols
        blanks.append(Sequences.blank(lengths, alphabet, flat=flat, covariates=covariates))
    if not component.channels:
        return blanks[0]
    return MultichannelSequences(dict(zip(component.channels, blanks, strict=True)))


def _matrix(params: ParamsLike, name: str) -> Any:
    if not isinstance(params, Mapping) or np.ndim(params.get(name, 0)) != 2:
        raise ValueError(
            f"Parameters must be a mapping, such as fit.params, with a matrix {name!r}."
        )
    return params[name]


def _symbols_of(emission: Any, axis: str) -> pd.Index | None:
    if isinstance(emission, xr.DataArray):
        return emission.indexes.get(axis)
    return labels_along(emission, axis=1)


def _unlabelled_symbols(name: str, n_columns: int, channel: Sequences) -> Sequence[Any] | pd.Index:
    """Take the data's symbols, or 0, 1, ... if the data show only some of those."""
    if len(channel.alphabet) >= n_columns:
        return channel.alphabet
    numbered = range(n_columns)
    if 0 not in channel.alphabet or not channel.alphabet.isin(numbered).all():
        raise ValueError(
            f"The {name} matrix has {n_columns} columns, but the data have only the "
            f"symbols {listed(channel.alphabet)}. List them all in Sequences(alphabet=...)."
        )
    return numbered
