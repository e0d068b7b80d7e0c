"""How long regimes last: hazards and dwell-time distributions at typical covariates."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from seqzoo.arguments import interval_quantiles, one_of
from seqzoo.arrays import Floats
from seqzoo.inference.draws import draws_group
from seqzoo.inference.results import Fit
from seqzoo.models.hmm.dynamics import BASELINE_TERMS, dwell_distribution
from seqzoo.models.hmm.model import ToroidalHSMM
from seqzoo.plots import style

_QUARTILES = {"lower quartile": (0.25, "--"), "median": (0.5, "-"), "upper quartile": (0.75, ":")}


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
    style.require_model(fit, ToroidalHSMM, "dwell")
    model, terms = fit.model, fit.data.covariates.terms
    assert isinstance(model, ToroidalHSMM)
    if model.n_states == 1:
        raise ValueError("plots.dwell needs two or more states: a single regime never ends.")
    varied = 0 if covariate is None else terms.index(one_of("covariate", covariate, terms))
    levels = interval_quantiles(ci_prob)
    source, result = ("bootstrap", bootstrap) if posterior is None else ("posterior", posterior)
    beta = fit.arrays()["beta"]
    draws = None
    if result is not None:
        group = draws_group(fit, result, source)
        draws = group["beta"].to_numpy().reshape(-1, *beta.shape)

    design = model.dynamics.design(fit.data)
    weights = fit.predict_proba().to_numpy()[design.order] + 1e-12
    ages = np.arange(1, int(1.3 * model.max_dwell) + 3)
    figure, axes = style.grid(2, model.n_states, (2.9, 2.3), sharex=True)
    for k, column in enumerate(axes.T):
        profiles = _profiles(design.matrix, weights[:, k], varied)
        for line, profile in profiles.items():
            curves = dwell_distribution(design, beta[None, k], profile, ages)
            for ax, curve in zip(column, curves, strict=True):
                ax.plot(ages, curve[0], line, color=style.colour(k), linewidth=1.5)
            if draws is not None:
                clouds = dwell_distribution(design, draws[:, k], profile, ages)
                for ax, cloud in zip(column, clouds, strict=True):
                    band = np.quantile(cloud, levels, axis=0)
                    ax.fill_between(ages, *band, color=style.colour(k), alpha=0.15, linewidth=0)
        values = ", ".join(
            f"{row[len(BASELINE_TERMS) + varied]:.3g}" for row in profiles.values() if terms
        )
        subtitle = f"\n{style.plain(terms[varied])}: {values}" if terms else ""
        column[0].set_title(f"state {k}{subtitle}", fontsize="medium")
        column[1].set_xlabel("steps in the state")
        for ax in column:
            ax.axvline(model.max_dwell, color=style.FAINT, linewidth=0.8)
            ax.set(xlim=(0, ages[-1]), ylim=(0, None))
    axes[0, 0].set_ylabel("chance of leaving")
    axes[1, 0].set_ylabel("chance of this dwell time")

    handles: list = [
        Line2D([], [], linestyle=line, color=style.INK, label=name)
        for name, (_, line) in _QUARTILES.items()
        if terms
    ]
    if draws is not None:
        handles.append(Patch(color=style.INK, alpha=0.15, label=f"{source}, {ci_prob:.0%}"))
    handles.append(Line2D([], [], color=style.FAINT, linewidth=0.8, label="max_dwell"))
    figure.align_ylabels()
    style.legend(figure, handles)
    return figure


def _profiles(matrix: Floats, weights: Floats, varied: int) -> dict[str, Floats]:
    """Give a row of the design for each line style."""
    typical, j = np.average(matrix, axis=0, weights=weights), len(BASELINE_TERMS) + varied
    if j == len(typical):
        return {"-": typical}
    profiles = {}
    for level, line in _QUARTILES.values():
        profiles[line] = typical.copy()
        profiles[line][j] = np.quantile(matrix[:, j], level, weights=weights, method="inverted_cdf")
    return profiles
