"""The posterior probabilities of several models, for ``select(criterion="evidence")``."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from seqzoo.inference.evidence import Evidence, estimate_evidence, require_proper_priors
from seqzoo.inference.failures import Failure, attempt
from seqzoo.inference.mcmc import draw_posterior
from seqzoo.inference.results import Fit
from seqzoo.inference.sampler import Sampler
from seqzoo.inference.tasks import Workers
from seqzoo.models.base import Model, Priors

type PriorsByModel = Priors | Callable[[Model[Any]], Priors]

_N_CHAINS = 4
_TUNE = 1000
# A model is out of the running if its log evidence is this far behind: odds of 150 to 1, which are
# "very strong" for Kass and Raftery (1995).
_FAR_BEHIND = 5.0


class ByEvidence:
    """Checks the priors of each candidate at once, and later weighs their fits."""

    def __init__(
        self,
        models: Sequence[Model[Any]],
        datasets: Sequence[Any],
        priors: PriorsByModel,
        draws: int,
        workers: Workers,
    ) -> None:
        self._models, self._workers = models, workers
        self._samplers = []
        for model, data in zip(models, datasets, strict=True):
            own = priors(model) if callable(priors) else priors
            if own:
                require_proper_priors(model.to_pymc(data, priors=own))
            sizes: dict[str, Any] = {"draws": draws, "tune": min(draws, _TUNE), "chains": _N_CHAINS}
            self._samplers.append(
                Sampler.read(**sizes, priors=own, progress=workers.progress, keywords={})
            )
        self._evidence: dict[int, Evidence] = {}

    def weigh(self, i: int, fit: Fit, rng: np.random.Generator) -> Fit | Failure:
        """Give candidate ``i``'s fit the criterion ``"evidence"``."""
        sampler = self._samplers[i]

        def run() -> Fit:
            result, _ = draw_posterior(fit, sampler, rng, self._workers)
            found = estimate_evidence(fit, result, sampler.priors, rng, self._workers)
            self._evidence[i] = found
            return replace(fit, criteria={**fit.criteria, "evidence": -2 * found.log_evidence})

        return attempt(run)

    def extended(self, table: pd.DataFrame) -> pd.DataFrame:
        """Add the evidence and the probabilities to the table of a selection."""
        found = pd.DataFrame({i: vars(each) for i, each in self._evidence.items()}).T
        columns = {"log_evidence": found["log_evidence"], "log_evidence_se": found["se"]}
        for name, source in [
            ("probability", "log_evidence"),
            ("probability_wider", "with_wider_priors"),
            ("probability_narrower", "with_narrower_priors"),
        ]:
            columns[name] = pd.Series(special.softmax(found[source].astype(float)), found.index)
        place = list(table.columns).index("converged")
        added = pd.DataFrame(columns, table.index, dtype=float)
        return pd.concat([table.iloc[:, :place], added, table.iloc[:, place:]], axis=1)

    def concerns(self, table: pd.DataFrame) -> list[str]:
        """List the doubts about the models that are in the running, and about the priors."""
        best = int(np.nanargmax(table["probability"]))
        lowest = self._evidence[best].log_evidence - _FAR_BEHIND
        concerns = [
            concern
            for found in self._evidence.values()
            if found.log_evidence + 2 * found.se > lowest
            for concern in found.concerns
        ]
        for width in ("wider", "narrower"):
            shares = table[f"probability_{width}"]
            if shares.notna().any() and (other := int(np.nanargmax(shares))) != best:
                concerns.append(
                    f"The choice depends on the priors: {self._models[best]} has probability "
                    f"{table['probability'][best]:.2f}, but under {width} ones "
                    f"{self._models[other]} would have about {shares[other]:.2f}."
                )
        return concerns
