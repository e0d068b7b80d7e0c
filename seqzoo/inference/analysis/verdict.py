"""``verdict``: where EM, the bootstrap and the posterior disagree, and the likely reason."""

import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from seqzoo.inference.analysis.summary import summary
from seqzoo.inference.diagnostics import (
    MAX_R_HAT,
    bootstrap_concerns,
    chain_concerns,
    rival_concerns,
    scalar_draws,
)
from seqzoo.inference.results import Fit, require_fit
from seqzoo.models.parameters import Layout

# Intervals are compared at 90%, which is this many standard deviations wide.
_LEVEL, _WIDTH = 0.9, 3.29
# Centres disagree beyond this many standard deviations, and widths beyond this ratio.
_SHIFT, _RATIO = 1.0, 2.0
_RIVAL_SHIFT, _BAD_R_HAT, _ON_LIMIT, _STUCK = 3.0, 1.05, 1e-3, 1e-6

_REASONS = {
    "poor mixing": (
        "The chains disagree on {}. Trust no posterior interval until more draws, a higher "
        "target_accept or a smaller model mends that."
    ),
    "several optima": (
        "Another optimum that fits about as well has quite different values of {}. Both kinds of "
        "interval describe the first alone, and so are too narrow."
    ),
    "boundary": (
        "The estimate of {} is on or near a boundary, where the bootstrap is unreliable. Report "
        "the posterior's interval."
    ),
    "prior": (
        "The prior dominates {}: it is about as informative as the data, or pulls against them. "
        "Check that it says what you believe, and try a wider one with priors=."
    ),
    "few data": (
        "The likelihood of {} is far from normal, usually because few observations bear on it or "
        "the model does not fit. Prefer the posterior's interval, and run seqzoo.check."
    ),
}


@dataclass(frozen=True, eq=False, repr=False)
class Verdict:
    """What to make of a ``summary``.

    Attributes
    ----------
    table : DataFrame
        A row for each scalar in doubt, with its ``symptom`` and the likely ``reason``:
        ``"poor mixing"``, ``"several optima"``, ``"boundary"``, ``"prior"`` or ``"few data"``.
    findings : tuple of str
        The same in words, after any warnings of the fit and the sampler. Empty if all is well.
    compared : tuple of str
        The methods that were compared.
    """

    table: pd.DataFrame
    findings: tuple[str, ...]
    compared: tuple[str, ...]

    @property
    def headline(self) -> str:
        """Sum up in one sentence."""
        *others, last = self.compared
        if not others:
            state = "needs attention" if self.findings else "gave no warning"
            return f"EM {state}. There is no bootstrap or posterior to compare it with."
        methods = f"{', '.join(others)} and {last}"
        if self.table.empty:
            return f"{methods} agree on every parameter{', but:' if self.findings else '.'}"
        return f"Comparing {methods} leaves {len(self.table)} of the values in doubt."

    def __repr__(self) -> str:
        wrapped = (textwrap.fill(f"- {text}", 96, subsequent_indent="  ") for text in self.findings)
        return "\n".join([self.headline, *wrapped])


def verdict(
    fit: Fit, *, bootstrap: xr.DataTree | None = None, posterior: xr.DataTree | None = None
) -> Verdict:
    """Say in words which rows of ``summary`` to doubt, and why.

    A value is in doubt if a method's centre is over a standard deviation from the estimate, one
    interval is twice as wide as the other, R-hat exceeds 1.01, the data say little more than the
    prior, or another optimum puts it elsewhere. The reasons are likely ones, and not proofs.
    """
    require_fit(fit, "verdict")
    table = summary(fit, bootstrap=bootstrap, posterior=posterior, ci_prob=_LEVEL)
    layout = fit.model.layout(fit.data)
    table = _with_evidence(table, layout, posterior)
    symptoms, reasons = _symptoms(table, fit, layout), _reasons(table)
    reasons["several optima"] = symptoms["another optimum differs"]
    doubted = symptoms.any(axis=1) & (table["scale"] > 0) | symptoms["the bootstrap is stuck"]
    result = pd.DataFrame(
        {
            "symptom": [", ".join(symptoms.columns[row]) for row in symptoms.to_numpy()],
            "reason": reasons[list(_REASONS)].idxmax(axis=1),
        }
    )[doubted]

    findings = [*fit.concerns, *rival_concerns(fit)]
    if bootstrap is not None and "bootstrap_stats" in bootstrap:
        if n_failed := bootstrap["bootstrap"].attrs.get("n_failed"):
            findings.append(f"{n_failed} replicates failed, and are left out.")
        findings += bootstrap_concerns(bootstrap["bootstrap_stats"].to_dataset())
    if posterior is not None:
        findings += chain_concerns(fit, posterior, with_r_hat=False)
    for reason, text in _REASONS.items():
        if names := list(result.index[result["reason"] == reason]):
            more = f" and {len(names) - 4} more" if names[4:] else ""
            findings.append(text.format(", ".join(names[:4]) + more))
    given = {"EM": fit, "the bootstrap": bootstrap, "the posterior": posterior}
    return Verdict(result, tuple(findings), tuple(k for k, v in given.items() if v is not None))


def _with_evidence(
    table: pd.DataFrame, layout: Layout, posterior: xr.DataTree | None
) -> pd.DataFrame:
    """Add what the reasons rest on. A column is NaN if its method was not given."""
    columns = ["posterior_mean", "r_hat", "ess_bulk", "prior_mean", "prior_sd"]
    columns += [
        f"{m}_{end}" for m in ("bootstrap", "posterior") for end in ("lower", "upper", "sd")
    ]
    table = table.reindex(columns=["em", *columns])
    for method in ("bootstrap", "posterior"):
        table[method] = (table[f"{method}_upper"] - table[f"{method}_lower"]) / _WIDTH
    # A coefficient that ran off in some replicates has its boundary at infinity.
    table["ran_off"] = table["bootstrap_sd"] > _RATIO**2 * table["bootstrap"] + 1e-6
    table["scale"] = table["posterior"].fillna(table["bootstrap"])
    if posterior is not None and "prior" in posterior.children:
        draws = scalar_draws(layout, posterior["prior"].to_dataset()).reshape(-1, len(table))
        low, middle, high = np.quantile(draws, [0.05, 0.5, 0.95], axis=0)
        table["prior_mean"], table["prior_sd"] = middle, (high - low) / _WIDTH
    low, high = layout.scalar_limits()
    table["room"] = np.minimum(table["em"] - low, high - table["em"])
    return table


def _symptoms(table: pd.DataFrame, fit: Fit, layout: Layout) -> pd.DataFrame:
    em, scale = table["em"], table["scale"]
    allowed = (_SHIFT + 2 / np.sqrt(table["ess_bulk"])) * table["posterior_sd"]
    centre = (table["bootstrap_lower"] + table["bootstrap_upper"]) / 2
    # Only structural zeros stay where they are when an estimate is moved off the boundary.
    free = layout.scalars(fit.model.interior(fit.arrays(), fit.data)).to_numpy() != em
    stuck = free & (table["room"] < _ON_LIMIT) & (table["bootstrap"] < _STUCK)
    rivals = [layout.scalars(rival.params) for rival in fit.rivals]
    furthest = np.abs(np.array([em, *rivals]) - em.to_numpy()).max(axis=0)
    return pd.DataFrame(
        {
            "R-hat is high": table["r_hat"] > MAX_R_HAT,
            "another optimum differs": furthest > _RIVAL_SHIFT * scale,
            "the posterior is shifted": (table["posterior_mean"] - em).abs() > allowed,
            "the bootstrap is shifted": (centre - em).abs() > _SHIFT * table["bootstrap"] + 1e-6,
            "the bootstrap is wider": (table["bootstrap"] > _RATIO * table["posterior"])
            | table["ran_off"],
            "the bootstrap is narrower": _RATIO * table["bootstrap"] < table["posterior"],
            "the bootstrap is stuck": stuck & table["posterior"].isna(),
            "the posterior is like the prior": _prior_share(table) > 0.5,
        }
    )


def _prior_share(table: pd.DataFrame) -> pd.Series:
    """Give the prior's share of the posterior's precision."""
    return (table["posterior"] / table["prior_sd"]) ** 2


def _reasons(table: pd.DataFrame) -> pd.DataFrame:
    """Mark the reasons that could apply. The first in ``_REASONS`` that does is given."""
    shift = table["posterior_mean"] - table["em"]
    pull = (table["prior_mean"] - table["em"]) * _prior_share(table)
    pulled = (pull / shift > 0.5) & (shift.abs() > table["posterior"])
    prior = (_prior_share(table) > 0.5) | pulled
    near = (table["room"] < 2 * table[["bootstrap", "posterior"]].max(axis=1)) | table["ran_off"]
    boundary = (table["room"] < _ON_LIMIT) | (near & ~prior)
    unmixed = table["r_hat"] > MAX_R_HAT
    return pd.DataFrame(
        {
            "poor mixing": (table["r_hat"] > _BAD_R_HAT) | (unmixed & ~boundary & ~prior),
            "boundary": boundary,
            # A prior that drags one parameter drags those that are correlated with it.
            "prior": prior | (shift.abs() > table["posterior"]) & (pulled & ~boundary).any(),
            "few data": True,
        }
    )
