"""How long regimes last: hazards and dwell-time distributions at typical covariates."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from seqzoo.arguments import interval_quantiles, one_of
from seqzoo.arrays import Floats, Ints
from seqzoo.inference.draws import draws_group
from seqzoo.inference.results import Fit, require_fit
from seqzoo.models.hmm.base import HiddenChainModel
from seqzoo.models.hmm.dynamics.semi_markov import SemiMarkovChain
from seqzoo.models.parameters import Params
from seqzoo.plots import style


class _Quartile(NamedTuple):
    name: str
    level: float
    linestyle: str


_MOST_DRAWS = 1000
_QUARTILES = (
    _Quartile("lower quartile", 0.25, "--"),
    _Quartile("median", 0.5, "-"),
    _Quartile("upper quartile", 0.75, ":"),
)


def dwell(
    fit: Fit,
    *,
    bootstrap: xr.DataTree | None = None,
    posterior: xr.DataTree | None = None,
    covariate: str | None = None,
    ci_prob: float = 0.8,
) -> Figure:
    """Draw each state's hazard and dwell-time distribution, at three quartiles of a covariate.

    Quartiles are those within the state, and the covariate is held there for the whole spell.
    Other covariates are held at their mean in the state.

    Parameters
    ----------
    fit : Fit
    bootstrap, posterior : DataTree, optional
        Gives pointwise bands around the EM curves. With both, the posterior does.
    covariate : str, optional
        The term to vary, by default the first.
    ci_prob : float
    """
    require_fit(fit, "plots.dwell")
    model = fit.model
    if not isinstance(model, HiddenChainModel) or not isinstance(
        chain := model.design(fit.data).chain, SemiMarkovChain
    ):
        raise ValueError(
            f"plots.dwell takes a fit of ToroidalHSMM, or of an HMM with SemiMarkov dynamics, not "
            f"of {model}."
        )
    terms = chain.timeline.regressors.terms[1:]
    if model.n_states == 1:
        raise ValueError("plots.dwell needs two or more states: a single regime never ends.")
    varied = 0 if covariate is None else terms.index(one_of("covariate", covariate, terms))
    varied_column = len(chain.terms) - len(terms) + varied
    levels = interval_quantiles(ci_prob)
    source = "bootstrap" if posterior is None else "posterior"
    result = bootstrap if posterior is None else posterior
    draws = None
    if result is not None:
        draws = model.layout(fit.data).draws(draws_group(fit, result, source), _MOST_DRAWS)

    weights = fit.predict_proba().to_numpy()[model.design(fit.data).order] + 1e-12
    max_dwell = chain.law.n_ages
    ages = np.arange(1, int(1.3 * max_dwell) + 3)
    figure, axes = style.grid(2, model.n_states, (2.9, 2.3), sharex=True)
    for k, panels in enumerate(axes.T):
        colour = style.colour(k)
        profiles = _covariate_profiles(chain.matrix, weights[:, k], varied_column)
        for linestyle, profile in profiles.items():
            estimates = _dwell_times(chain, [fit.arrays()], k, profile, ages)
            for ax, (curve,) in zip(panels, estimates, strict=True):
                ax.plot(ages, curve, linestyle, color=colour, linewidth=1.5)
            if draws is not None:
                sampled = _dwell_times(chain, draws, k, profile, ages)
                for ax, curves in zip(panels, sampled, strict=True):
                    lower, upper = np.quantile(curves, levels, axis=0)
                    ax.fill_between(ages, lower, upper, color=colour, alpha=0.15, linewidth=0)
        title = f"state {k}"
        if terms:
            values = ", ".join(f"{profile[varied_column]:.3g}" for profile in profiles.values())
            title += f"\n{style.escape_math(terms[varied])}: {values}"
        top, bottom = panels
        top.set_title(title, fontsize="medium")
        bottom.set_xlabel("steps in the state")
        for ax in panels:
            ax.axvline(max_dwell, color=style.FAINT, linewidth=0.8)
            ax.set(xlim=(0, ages[-1]), ylim=(0, None))
    axes[0, 0].set_ylabel("chance of leaving")
    axes[1, 0].set_ylabel("chance of this dwell time")

    handles: list = []
    if terms:
        handles += [
            Line2D([], [], linestyle=quartile.linestyle, color=style.INK, label=quartile.name)
            for quartile in _QUARTILES
        ]
    if draws is not None:
        handles.append(Patch(color=style.INK, alpha=0.15, label=f"{source}, {ci_prob:.0%}"))
    handles.append(Line2D([], [], color=style.FAINT, linewidth=0.8, label="max_dwell"))
    figure.align_ylabels()
    style.legend(figure, handles)
    return figure


def _dwell_times(
    chain: SemiMarkovChain, draws: list[Params], state: int, row: Floats, ages: Ints
) -> tuple[Floats, Floats]:
    """Give the hazard and the dwell time's probabilities (draws, ages), at a row of covariates."""
    by_age = np.array([chain.moves(params, row[None])[0][0, state] for params in draws])
    hazard = by_age[:, np.minimum(ages, chain.law.n_ages) - 1]
    survival = np.cumprod(np.insert(1 - hazard[:, :-1], 0, 1.0, axis=1), axis=1)
    return hazard, hazard * survival


def _covariate_profiles(matrix: Floats, weights: Floats, column: int) -> dict[str, Floats]:
    """Give the design's mean row with ``column`` at each of its quartiles, by line style."""
    mean = weights @ matrix / weights.sum()
    has_covariates = column < len(mean)
    if not has_covariates:
        return {"-": mean}
    profiles = {}
    for quartile in _QUARTILES:
        profile = mean.copy()
        profile[column] = np.quantile(
            matrix[:, column], quartile.level, weights=weights, method="inverted_cdf"
        )
        profiles[quartile.linestyle] = profile
    return profiles
