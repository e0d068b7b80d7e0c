"""Whether a posterior sample or a bootstrap can be trusted, in words."""

import numpy as np
import pandas as pd
import xarray as xr

from seqzoo.inference.results import Fit
from seqzoo.models.parameters import Layout

MAX_R_HAT = 1.01
# A design effect of this size makes standard errors a tenth larger.
_DESIGN_EFFECT = 1.21
MIN_ESS_PER_CHAIN = 100
# ArviZ's diagnostics split each chain, and need two draws in each half.
_MIN_DRAWS = 4
# Two states overlap if this share of the smaller one's rows might as well be the other's.
_OVERLAP = 0.05
# A message names no more than this many scalars, or pairs of states.
_MAX_NAMED = 3


def convergence(layout: Layout, posterior: xr.Dataset) -> pd.DataFrame:
    """Give each scalar's ``r_hat`` and ``ess_bulk``, which are NaN for a fixed one."""
    return convergence_of(scalar_draws(layout, posterior)).set_axis(layout.scalar_index)


def convergence_of(draws: np.ndarray) -> pd.DataFrame:
    """Give the same for an array (chain, draw, scalar)."""
    from arviz_stats.base import array_stats  # noqa: PLC0415 (slow to import)

    table = pd.DataFrame(np.nan, range(draws.shape[-1]), ["r_hat", "ess_bulk"])
    varying = (draws != draws[0, 0]).any(axis=(0, 1))
    usable = varying & np.isfinite(draws).all(axis=(0, 1))
    n_chains, n_draws, _ = draws.shape
    if n_draws >= _MIN_DRAWS and usable.any():
        axes = {"chain_axis": 0, "draw_axis": 1}
        with np.errstate(divide="ignore", invalid="ignore"):
            table.loc[usable, "ess_bulk"] = array_stats.ess(draws[..., usable], **axes)
            if n_chains > 1:
                table.loc[usable, "r_hat"] = array_stats.rhat(draws[..., usable], **axes)
    return table


def scalar_draws(layout: Layout, group: xr.Dataset) -> np.ndarray:
    """Flatten draws to (chain, draw, scalar)."""
    arrays = [group[n].transpose("chain", "draw", *layout.dims[n]) for n in layout.continuous]
    return np.concatenate([a.to_numpy().reshape(*a.shape[:2], -1) for a in arrays], axis=-1)


def chain_concerns(
    fit: Fit,
    result: xr.DataTree,
    table: pd.DataFrame | None = None,
    *,
    with_r_hat: bool = True,
    with_ess: bool = True,
) -> list[str]:
    """List the divergences, high R-hats and low effective sample sizes of a posterior sample."""
    posterior = result["posterior"].to_dataset()
    if table is None:
        table = convergence(fit.model.layout(fit.data), posterior)
    concerns = []
    statistics = result["sample_stats"].to_dataset() if "sample_stats" in result else xr.Dataset()
    if n_divergent := int(np.sum(statistics.get("diverging", 0))):
        concerns.append(
            f"{n_divergent} draws were divergent, so the posterior may be biased. Raise "
            "target_accept, tighten the priors or use a smaller model."
        )
    high_r_hat = table["r_hat"][table["r_hat"] > MAX_R_HAT].sort_values(ascending=False)
    if with_r_hat and len(high_r_hat):
        concerns.append(
            f"R-hat is above {MAX_R_HAT} for {_name_worst(high_r_hat, '.3f')}: the chains "
            "disagree. Take more draws, or use a smaller model if states overlap."
            f"{_describe_overlaps(fit)}"
        )
    min_ess = MIN_ESS_PER_CHAIN * posterior.sizes["chain"]
    low_ess = table["ess_bulk"][table["ess_bulk"] < min_ess].sort_values()
    if with_ess and len(low_ess):
        concerns.append(
            f"The effective sample size (ESS) is below {min_ess} for "
            f"{_name_worst(low_ess, '.0f')}, so intervals are imprecise. Take more draws."
        )
    elif table["ess_bulk"].isna().all():
        concerns.append("There are too few distinct draws to compute R-hat or the ESS.")
    return concerns


def rival_concerns(fit: Fit) -> list[str]:
    """Describe the best of the other optima that the data cannot rule out."""
    if not fit.rivals:
        return []
    rival, *others = fit.rivals
    more = f" (and {len(others)} more)" if others else ""
    return [
        f"EM found another optimum{more} that assigns {rival.disagreement:.1%} of the data "
        f"differently and fits about as well: its log-likelihood is {rival.log_likelihood:.2f}, "
        f"against {fit.log_likelihood:.2f}. Replicates, and chains that start at the estimate "
        "alone, say nothing of it. seqzoo.sample(fit) weighs both, and "
        "seqzoo.fit(fit.model, fit.data, init=fit.rivals[0].params) shows it."
    ]


def weight_concerns(fit: Fit) -> list[str]:
    """Say what was done about survey weights that are unequal enough to matter."""
    if not fit.data.has_survey_weights:
        return []
    n_cases = fit.data.count_cases()
    n_effective = fit.data.weight_scale * fit.data.weights.sum()
    if n_cases < _DESIGN_EFFECT * n_effective:
        return []
    return [
        f"The weights are unequal, so the posterior counts the {n_cases:,} cases as an effective "
        f"sample of {n_effective:,.0f}. That gives its intervals the right width only if the "
        "weights are unrelated to the data; otherwise some are too narrow. summary(wald=True) and "
        'bootstrap(method="resample") hold either way.'
    ]


def bootstrap_concerns(statistics: xr.Dataset, *, to_converge: bool = True) -> list[str]:
    """List what went wrong in the replicates that were kept."""
    n = statistics.sizes["draw"]
    concerns = []
    if to_converge and (n_unconverged := int((~statistics["converged"]).sum())):
        concerns.append(
            f"{n_unconverged} of {n} replicates did not converge. They are kept; raise max_iter."
        )
    if n_spurious := int(statistics["spurious"].sum()):
        concerns.append(
            f"In {n_spurious} of {n} replicates a state collapsed onto a few values. They are "
            "kept; that state is too rare for a reliable bootstrap."
        )
    if n_unbounded := int(statistics["unbounded"].sum()):
        concerns.append(
            f"In {n_unbounded} of {n} replicates a coefficient had no finite maximum. They are "
            "kept, and inflate its standard deviation; read its interval instead."
        )
    return concerns


def _describe_overlaps(fit: Fit) -> str:
    """Name the pairs of states that the data tell apart worst."""
    pairs = []
    for labelling in fit.model.evaluate(fit.arrays(), fit.data).memberships.values():
        joint = labelling.weighted.T @ labelling.probabilities
        sizes = np.maximum(joint.sum(axis=1), 1e-300)
        shares = np.triu(joint / np.minimum.outer(sizes, sizes), 1)
        for k, h in np.argwhere(shares > _OVERLAP):
            pairs.append((shares[k, h], labelling.name.format(k), labelling.name.format(h)))
    if not pairs:
        return ""
    largest = sorted(pairs, reverse=True)[:_MAX_NAMED]
    phrases = [f"{first} overlaps {second} by {share:.0%}" for share, first, second in largest]
    return f" Here {'; '.join(phrases)}."


def _name_worst(values: pd.Series, number_format: str) -> str:
    """Name the first few of some scalars that are sorted from the worst, and count the rest."""
    worst = values.head(_MAX_NAMED)
    text = ", ".join(f"{name} ({value:{number_format}})" for name, value in worst.items())
    if len(values) > _MAX_NAMED:
        text += f" and {len(values) - _MAX_NAMED} more"
    return text
