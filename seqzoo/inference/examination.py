"""What every finished estimate is examined for: a saddle, undetermined parameters and misfit."""

from typing import Any, NamedTuple

from seqzoo.inference.autocorrelation import autocorrelation_concerns
from seqzoo.inference.undetermined import (
    affordable_information,
    undetermined_concerns,
    undetermined_names,
)
from seqzoo.models.base import Model
from seqzoo.models.parameters import Params
from seqzoo.models.predictive import SeriesPredictor

_SADDLE = (
    "EM stopped at a saddle point and not a maximum, as it does from states that start alike. "
    "Make them differ in init, or leave it out."
)


class Diagnosis(NamedTuple):
    """What was found. ``concerns`` words all of it for the analyst."""

    is_saddle: bool = False
    undetermined: tuple[str, ...] = ()
    concerns: tuple[str, ...] = ()


def examine(model: Model[Any], params: Params, data: Any, *, expect_maximum: bool) -> Diagnosis:
    """Examine the point where EM ended. One that need not be a maximum is not called a saddle."""
    information = affordable_information(model, params, data)
    undetermined = undetermined_names(information)
    is_saddle = expect_maximum and information.is_saddle
    concerns = [_SADDLE] if is_saddle else []
    concerns += undetermined_concerns(undetermined) + misfit_concerns(model, params, data)
    return Diagnosis(is_saddle, undetermined, tuple(concerns))


def misfit_concerns(model: Model[Any], params: Params, data: Any) -> list[str]:
    """Warn of autocorrelated residuals, if the data are series."""
    if not data.in_memory:
        return []
    predictor = model.predictor(params, data, data)
    return autocorrelation_concerns(predictor) if isinstance(predictor, SeriesPredictor) else []
