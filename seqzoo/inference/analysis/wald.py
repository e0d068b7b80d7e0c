"""Standard errors and intervals from the observed information."""

import numpy as np
import pandas as pd
from scipy import special

from seqzoo.arrays import Floats
from seqzoo.exceptions import warn
from seqzoo.inference.information import Information, score_covariance
from seqzoo.inference.results import Fit
from seqzoo.inference.undetermined import undetermined_concerns, undetermined_names
from seqzoo.memory import require_memory

# The matrix takes two passes over the data for each parameter, and time in their cube to invert.
_MOST_PARAMETERS = 2000
# Further from the maximum than this many standard errors, an estimate is not taken to be at it.
_NEAR_ENOUGH = 0.25
# With fewer cases the sandwich is too small, and with one it is zero. The information at the
# weights' effective sample size is then used, which is right if the model is.
_FEWEST_FOR_SANDWICH = 30


def wald_table(fit: Fit, levels: Floats) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """Give each scalar's error and its interval at two quantiles, and name the undetermined."""
    if fit.n_parameters > _MOST_PARAMETERS:
        raise ValueError(
            f"wald=True is for models of up to {_MOST_PARAMETERS:,} parameters, and this one has "
            f"{fit.n_parameters:,}. Use seqzoo.bootstrap."
        )
    information = Information.at(fit.model, fit.arrays(), fit.data)
    sandwich = None
    if fit.data.has_survey_weights and fit.data.count_cases() >= _FEWEST_FOR_SANDWICH:
        require_memory(24 * fit.n_parameters * len(fit.data), "The sandwich", "Use the bootstrap.")
        sandwich = score_covariance(information, fit.model, fit.data)
    errors = information.standard_errors(sandwich)
    for concern in _concerns(fit, information):
        warn(concern)

    layout = information.layout
    table = pd.DataFrame({"wald_se": errors}, layout.scalar_index)
    for column, quantile in zip(["wald_lower", "wald_upper"], special.ndtri(levels), strict=True):
        limits = []
        for name, place in layout.scalar_slices().items():
            values = information.params[name]
            margins = quantile * errors[place].reshape(values.shape)
            limits.append(layout.supports[name].wald_limit(values, margins))
        table[column] = np.concatenate(limits, axis=None)
    return table, undetermined_names(information)


def _concerns(fit: Fit, information: Information) -> list[str]:
    if information.is_saddle or information.distance > _NEAR_ENOUGH:
        return [
            "The estimate is not at a maximum of the likelihood, so its Wald errors mean little. "
            "Fit again without tol, or from another start."
        ]
    unreported = [name for name in undetermined_names(information) if name not in fit.undetermined]
    return undetermined_concerns(unreported)
