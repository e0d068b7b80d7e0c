"""Bridge sampling (Meng and Wong, 1996): a density's total, from its draws and a proposal's."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from seqzoo.arrays import Floats

# The error's formula needs a sum of several comparable terms. Its square is about one over their
# number, and so cannot pass 2 however far apart the two densities are.
_LARGEST_TRUSTED_ERROR = 0.5
_MIN_DRAWS_FOR_ESS = 8


class LogMass(NamedTuple):
    """The log of an integral, and its Monte Carlo standard error."""

    value: float
    se: float


def bridge(at_draws: Floats, at_proposals: Floats) -> LogMass:
    """Integrate a target, given ``log(target / proposal)`` at draws from each.

    The target's draws lie in the order of their chains, and may be autocorrelated. The proposal is
    normalised, and its draws are independent; give -inf where the target is zero. The error is that
    of Frühwirth-Schnatter (2004).

    >>> bridge(np.full(10, 3.0), np.full(10, 3.0)).value
    3.0
    """
    inside = np.isfinite(at_proposals)
    # Each sample alone gives an estimate. Where they hardly meet, the two bracket the truth.
    upper = -_log_mean_exp(-at_draws)
    if not inside.any():
        return LogMass(upper - np.log(len(at_proposals)), np.inf)
    lower = _log_mean_exp(at_proposals)
    log_odds = np.log(_effective_size(at_draws) / len(at_proposals))

    def log_terms(log_mass: float) -> tuple[Floats, Floats]:
        return (
            special.log_expit(log_mass - at_draws - log_odds),
            special.log_expit(at_proposals - log_mass + log_odds),
        )

    def imbalance(log_mass: float) -> float:
        of_draws, of_proposals = log_terms(log_mass)
        return _log_mean_exp(of_draws) - _log_mean_exp(of_proposals) + log_odds

    ratios = np.concatenate([at_draws, at_proposals[inside]])
    value = optimize.brentq(imbalance, ratios.min() - 50, ratios.max() + 50)
    of_draws, of_proposals = (np.exp(terms - _log_mean_exp(terms)) for terms in log_terms(value))
    se = np.sqrt(
        of_draws.var() / _effective_size(of_draws) + of_proposals.var() / len(of_proposals)
    )
    if se > _LARGEST_TRUSTED_ERROR:
        se = max(se, abs(upper - lower) / 2)
    return LogMass(round(value, 10), float(se))


def _log_mean_exp(values: Floats) -> float:
    return float(special.logsumexp(values) - np.log(len(values)))


def _effective_size(values: Floats) -> float:
    from arviz_stats.base import array_stats  # noqa: PLC0415 (slow to import)

    if len(values) < _MIN_DRAWS_FOR_ESS or np.ptp(values) < 1e-12:
        return len(values)
    return min(float(array_stats.ess(values[None], method="mean")), len(values))
