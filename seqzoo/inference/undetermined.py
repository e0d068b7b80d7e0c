"""Parameters that the data do not determine, and whatever depends on them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from seqzoo.arguments import generator
from seqzoo.arrays import Bools, Floats
from seqzoo.inference.information import Information
from seqzoo.inference.results import Fit
from seqzoo.models.base import Model
from seqzoo.models.parameters import Params

# A pass costs about observations x parameters, and the information takes two for each parameter.
# Up to this much of that work, a few seconds' worth, every fit has it.
_AFFORDABLE = 2e9
_MOST_PARAMETERS = 400
# A random change can happen to leave a quantity as it was, but three do not.
_N_PERTURBATIONS = 3
# A loss of this much log-likelihood is a move of one standard error.
_AS_GOOD = 0.5
_N_BISECTIONS = 12
_MOST_NAMED = 6
# A result that they can move by under this share is still good to about two digits.
_NEGLIGIBLE_SHARE = 0.02


def affordable_information(model: Model[Any], params: Params, data: Any) -> Information:
    """Give the information, or for a large problem only that of its regression coefficients."""
    layout = model.layout(data)
    n_free = layout.count_free()
    is_small = n_free <= _MOST_PARAMETERS and data.in_memory
    is_cheap = model.count_observations(data) * data.weight_scale * n_free**2 <= _AFFORDABLE
    # Given its partition, a model with no hidden states is a set of multinomials.
    has_hidden_states = not layout.discrete
    if is_small and is_cheap and has_hidden_states:
        return Information.at(model, params, data)
    return Information.at(model, params, data, only=layout.coefficients)


def undetermined_names(information: Information) -> tuple[str, ...]:
    """Name the scalars, as ``summary`` does."""
    if not information.undetermined.any():
        return ()
    return tuple(information.layout.scalar_index[information.undetermined])


def undetermined_concerns(names: Sequence[str]) -> list[str]:
    """Tell the analyst of them."""
    if not names:
        return []
    named = ", ".join(names[:_MOST_NAMED])
    if len(names) > _MOST_NAMED:
        named += f" and {len(names) - _MOST_NAMED} more (see fit.undetermined)"
    return [
        f"The data leave {named} undetermined: other values fit as well, so these estimates are "
        "arbitrary, and have no bootstrap or Wald interval. The usual causes are a state that is "
        "never left or has too few rows, states that are alike, and separation by a covariate. Use "
        "a smaller model, or the posterior, which falls back on the prior."
    ]


def sensitivity(fit: Fit, function: Callable[[Params], Mapping[str, Floats]]) -> dict[str, Floats]:
    """Give how far each result of a function could move, as those parameters cross their ranges."""
    information = affordable_information(fit.model, fit.arrays(), fit.data)
    estimate = function(information.params)
    largest = {name: np.zeros(np.shape(values)) for name, values in estimate.items()}
    rng = generator(0)
    alternatives = list(_least_extreme(fit, information))
    for _ in range(_N_PERTURBATIONS):
        alternatives += information.perturbations(rng)
    for params, share_of_range in alternatives:
        for name, values in function(params).items():
            with np.errstate(invalid="ignore", over="ignore"):
                change = np.abs(values - estimate[name]) / share_of_range
            change = np.where(values == estimate[name], 0.0, change)
            largest[name] = np.maximum(largest[name], change)
    return largest


def _least_extreme(fit: Fit, information: Information) -> Iterator[tuple[Params, float]]:
    """Shrink each separated regression for as long as it fits as well.

    Far out, where EM leaves it, a probability is zero or one and no small change has any effect.
    """
    layout, params = information.layout, information.params
    lowest = fit.log_likelihood - _AS_GOOD / fit.data.weight_scale
    for name in layout.coefficients:
        place = layout.scalar_slices()[name]
        undetermined = information.undetermined[place].reshape(layout.shape(name))
        other_axis = int(layout.term_axis(name) == 0 and undetermined.ndim > 1)
        regression = np.indices(undetermined.shape)[other_axis]
        for k in np.unique(regression[undetermined]):
            shrunk = undetermined & (regression == k)
            too_small, factor, best = 0.0, 1.0, params
            for _ in range(_N_BISECTIONS):
                middle = (too_small + factor) / 2
                trial = params | {name: np.where(shrunk, middle * params[name], params[name])}
                if fit.model.evaluate(trial, fit.data).log_likelihood > lowest:
                    factor, best = middle, trial
                else:
                    too_small = middle
            yield best, 1.0


def matters(change: Floats, size: Floats | float) -> Bools:
    """Tell whether such a change is noticeable beside the size of a result."""
    return ~np.isfinite(change) | (change > _NEGLIGIBLE_SHARE * size)
