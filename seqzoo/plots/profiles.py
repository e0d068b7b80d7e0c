"""The covariates of a hidden chain: their typical values, and its regressors at chosen ones."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from seqzoo.arguments import listed, shown
from seqzoo.arrays import Floats
from seqzoo.data.covariates import Covariates, is_factor
from seqzoo.data.formulas import CovariateTable, Regressors
from seqzoo.inference.results import Fit
from seqzoo.models.hmm.base import HiddenChainModel
from seqzoo.models.hmm.dynamics.chain import HiddenChain, Timeline
from seqzoo.plots import style


@dataclass(frozen=True, eq=False)
class Profiles:
    """A chain, the table that it was fitted with, and its covariates as they drove each move.

    Attributes
    ----------
    chain : HiddenChain
    table : Covariates or CovariateTable
    frame : DataFrame
        A row for each step that does not start a run.
    """

    chain: HiddenChain
    table: Covariates | CovariateTable
    frame: pd.DataFrame

    @classmethod
    def of(cls, fit: Fit) -> Self:
        """Take them from a fit of a ``HiddenChainModel``."""
        assert isinstance(fit.model, HiddenChainModel)
        design, table = fit.model.design(fit.data), fit.data.covariates
        names, _ = fit.model.covariate_columns(fit.data)
        lags = np.minimum(design.times, design.chain.dynamics.covariate_lag)
        rows = design.order[np.arange(len(lags)) - lags][~design.chain.timeline.first]
        frame = table.frame[names].iloc[rows].reset_index(drop=True)
        for name in names:
            if not is_factor(frame[name]):
                frame[name] = pd.to_numeric(frame[name])
        return cls(design.chain, table, frame)

    def read_name(self, covariate: Hashable | None) -> Hashable:
        """Check the name of the covariate to vary, which is by default the first."""
        if covariate is None:
            return self.frame.columns[0]
        if covariate not in list(self.frame):
            raise ValueError(
                f"covariate must be one that the dynamics use, which are "
                f"{listed(self.frame.columns, most=20)}, not {shown(covariate)}."
            )
        return covariate

    def is_categorical(self, name: Hashable) -> bool:
        """Tell whether a covariate has no values between those that were seen."""
        column = self.frame[name]
        in_c = rf"\bC\(\s*`?{re.escape(str(name))}`?\s*[,)]"
        is_coded = re.search(in_c, self.chain.dynamics.formula or "") is not None
        return is_coded or is_factor(column) or column.nunique() <= 2

    def levels(self, name: Hashable) -> list[Any]:
        """Give the values of a categorical covariate."""
        return list(pd.Categorical(self.frame[name]).remove_unused_categories().categories)

    def typical(self, weights: Floats | None = None) -> dict[Hashable, Any]:
        """Give each covariate's median, or its commonest category."""
        if weights is None:
            weights = np.ones(len(self.frame))
        typical = {}
        for name, column in self.frame.items():
            if self.is_categorical(name):
                typical[name] = pd.Series(weights).groupby(column, observed=True).sum().idxmax()
            else:
                median = np.quantile(column, 0.5, weights=weights, method="inverted_cdf")
                typical[name] = float(median)
        return typical

    def held(self, varied: Hashable, at: Mapping[Any, Any] | None) -> dict[Hashable, Any]:
        """Give the values of the other covariates: those in ``at``, or else typical ones."""
        held = {name: value for name, value in self.typical().items() if name != varied}
        if at is None:
            return held
        if not isinstance(at, Mapping) or any(name not in held for name in at):
            raise ValueError(
                f"at must map the dynamics' other covariates ({listed(held) if held else 'none'}) "
                f"to the values at which to hold them, not {at!r}."
            )
        for name, value in at.items():
            is_single = pd.api.types.is_scalar(value) and not pd.isna(value)
            if self.is_categorical(name):
                if not is_single or value not in self.levels(name):
                    levels = listed(self.levels(name), most=20)
                    raise ValueError(f"at: {shown(name)} must be one of {levels}, not {value!r}.")
            elif not is_single or not pd.api.types.is_number(value):
                raise ValueError(f"at: {shown(name)} must be one number, not {value!r}.")
        return held | dict(at)

    def rows(self, name: Hashable, values: Sequence[Any], held: Mapping[Hashable, Any]) -> Floats:
        """Give rows like those of the chain's matrix, as one covariate takes some values."""
        frame = pd.DataFrame({**held, name: values})[self.frame.columns]
        if isinstance(self.table, Covariates):
            coded = Covariates.read(frame, frame.index).like(self.table).values
            matrix = np.insert(coded, 0, 1.0, axis=1)
        else:
            table = CovariateTable.read(frame, frame.index).like(self.table)
            matrix = table.regressors(self.chain.dynamics.formula).values
        if np.isnan(matrix).all():
            raise ValueError(
                f"The formula {self.chain.dynamics.formula!r} is not finite at {dict(held)}. Hold "
                "the covariates at other values, with at=."
            )
        never = np.zeros(len(matrix), bool)
        regressors = Regressors(matrix, self.chain.timeline.regressors.terms)
        timeline = Timeline(never, never, regressors)
        return self.chain.dynamics.bind(self.chain.n_states, timeline).matrix


def format_value(value: Any) -> str:
    """Write a covariate's value for a figure."""
    if not isinstance(value, float):
        return style.escape_math(value)
    return f"{value:.0f}" if 100 <= abs(value) < 1e6 else f"{value:.3g}"
