"""``residuals``: each value's place in its one-step forecast, on the normal scale."""

from typing import Any

import pandas as pd

from seqzoo.arguments import Seed, generator
from seqzoo.inference.results import Fit, require_fit
from seqzoo.models.predictive import normal_scores


def residuals(fit: Fit, *, data: Any = None, seed: Seed = None) -> pd.DataFrame:
    """Give the forecast pseudo-residuals: independent standard normals, if the model holds.

    Each is the normal quantile of a value's distribution function given all earlier values, under
    the estimate. An angle is measured from the direction opposite its forecast mean, and each
    channel is given the earlier ones. A symbol, a count or a zero with a mass takes a random
    place within its own probability. The columns of a table are taken in the order of the blocks.

    Parameters
    ----------
    fit : Fit
    data : optional
        Other data, matched as in ``Fit.predict``.
    seed : int or Generator, optional
        For those random places.

    Returns
    -------
    DataFrame
        A row per step and a column per variable; NaN where it is missing.

    References
    ----------
    Zucchini, MacDonald and Langrock (2016), Hidden Markov Models for Time Series, chapter 6.
    """
    require_fit(fit, "residuals")
    pit = fit.predictor(data).pit(fit.arrays(), generator(seed))
    return normal_scores(pit)
