"""Whether a posterior sample or a bootstrap can be trusted, in words."""

import numpy as np
import pandas as pd
import xarray as xr

from seqzoo.inference.results import Fit
from seqzoo.models.parameters import Layout

MAX_R_HAT = 1.01
MIN_ESS_PER_CHAIN = 100
# ArviZ's diagnostics split each chain, and need two draws in each half.
_FEWEST_DRAWS = 4
# Two states overlap if this share of the smaller one's rows might as well be the other's.
_OVERLAP = 0.05


def convergence(layout: Layout, posterior: xr.Dataset) -> pd.DataFrame:
    """Give each scalar's ``r_hat`` and ``ess_bulk``, which are NaN for a fixed one."""
    from arviz_stats.base import array_stats  # noqa: PLC0415 (slow to import)

    draws = scalar_draws(layout, posterior)
    table = pd.DataFrame(np.nan, layout.scalar_index, ["r_hat", "ess_bulk"])
    moving = (draws != draws[0, 0]).any(axis=(0, 1)) & np.isfinite(draws).all(axis=(0, 1))
    if draws.shape[1] >= _FEWEST_DRAWS and moving.any():
        axes = {"chain_axis": 0, "draw_axis": 1}
        with np.errstate(divide="ignore", invalid="ignore"):
            table.loc[moving, "ess_bulk"] = array_stats.ess(draws[..., moving], **axes)
            if len(draws) > 1:
                table.loc[moving, "r_hat"] = array_stats.rhat(draws[..., moving], **axes)
    return table


def scalar_draws(layout: Layout, group: xr.Dataset) -> np.ndarray:
    """Flatten draws to (chain, draw, scalar)."""
    arrays = [group[n].transpose("chain", "draw", *layout.dims[n]) for n in layout.continuous]
    return np.concatenate([a.to_numpy().reshape(*a.shape[:2], -1) for a in arrays], axis=-1)


def sampling_concerns(fit: Fit, result: xr.DataTree) -> list[str]:
    """List the reasons to doubt a posterior sample."""
    return chain_concerns(fit, result) + rival_concerns(fit)


def chain_concerns(
    fit: Fit, result: xr.DataTree, *, with_r_hat: bool = True, with_ess: bool = True
) -> list[str]:
    """List those that the chains themselves show."""
    posterior = result["posterior"].to_dataset()
    table = convergence(fit.model.layout(fit.data), posterior)
    concerns = []
    statistics = result["sample_stats"].to_dataset() if "sample_stats" in result else xr.Dataset()
    if n_divergent := int(np.sum(statistics.get("diverging", 0))):
        concerns.append(
            f"{n_divergent} draws were divergent, so the posterior may be biased. Raise "
            "target_accept, tighten the priors or use a smaller model."
        )
    high = table["r_hat"][table["r_hat"] > MAX_R_HAT].sort_values(ascending=False)
    if with_r_hat and len(high):
        concerns.append(
            f"R-hat is above {MAX_R_HAT} for {_worst(high, '.3f')}: the chains disagree. Take more "
            f"draws, or use a smaller model if states overlap.{_overlaps(fit)}"
        )
    enough = MIN_ESS_PER_CHAIN * posterior.sizes["chain"]
    if with_ess and len(low := table["ess_bulk"][table["ess_bulk"] < enough].sort_values()):
        concerns.append(
            f"The effective sample size (ESS) is below {enough} for {_worst(low, '.0f')}, so "
            "intervals are imprecise. Take more draws."
        )
    elif table["ess_bulk"].isna().all():
        concerns.append("There are too few distinct draws to compute R-hat or the ESS.")
    return concerns


def rival_concerns(fit: Fit) -> list[str]:
    """Tell of the best of the optima that the data cannot rule out."""
    if not fit.rivals:
        return []
    rival, others = fit.rivals[0], f" (and {len(fit.rivals) - 1} more)" if fit.rivals[1:] else ""
    return [
        f"EM found another optimum{others} that assigns {rival.disagreement:.0%} of the data "
        f"differently and fits about as well: its log-likelihood is {rival.log_likelihood:.2f}, "
        f"against {fit.log_likelihood:.2f}. Chains and replicates start at the "
        "estimate, so R-hat says nothing of it. To see it, use "
        "seqzoo.fit(fit.model, fit.data, init=fit.rivals[0].params)."
    ]


def bootstrap_concerns(statistics: xr.Dataset, *, to_converge: bool = True) -> list[str]:
    """List what went wrong in the replicates that were kept."""
    n, concerns = statistics.sizes["draw"], []
    if to_converge and (unfinished := int((~statistics["converged"]).sum())):
        concerns.append(
            f"{unfinished} of {n} replicates did not converge. They are kept; raise max_iter."
        )
    if spurious := int(statistics["spurious"].sum()):
        concerns.append(
            f"In {spurious} of {n} replicates a state collapsed onto a few values. They are kept; "
            "that state is too rare for a reliable bootstrap."
        )
    if unbounded := int(statistics["unbounded"].sum()):
        concerns.append(
            f"In {unbounded} of {n} replicates a coefficient had no finite maximum. They are kept, "
            "and inflate its standard deviation; read its interval instead."
        )
    return concerns


def _overlaps(fit: Fit, most: int = 3) -> str:
    """Name the pairs of states that the data tell apart worst."""
    pairs = []
    for labelling in fit.model.evaluate(fit.arrays(), fit.data).memberships.values():
        joint = labelling.weighted.T @ labelling.probabilities
        sizes = np.maximum(joint.sum(axis=1), 1e-300)
        shares = np.triu(joint / np.minimum.outer(sizes, sizes), 1)
        for k, h in np.argwhere(shares > _OVERLAP):
            pairs.append((shares[k, h], *map(labelling.name.format, (k, h))))
    named = [f"{a} overlaps {b} by {share:.0%}" for share, a, b in sorted(pairs)[::-1][:most]]
    return f" Here {'; '.join(named)}." if named else ""


def _worst(values: pd.Series, style: str, most: int = 3) -> str:
    named = ", ".join(f"{name} ({value:{style}})" for name, value in values.head(most).items())
    return named + (f" and {len(values) - most} more" if len(values) > most else "")
