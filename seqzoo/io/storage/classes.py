"""The only classes that a saved file can make, under the names that files know them by.

These names, and the fields of the classes, are part of the format. Changing one needs a new format
version, with a step in ``migrations.MIGRATIONS``.
"""

import importlib
from typing import Any

from seqzoo.io.storage.errors import IncompatibleError, UnregisteredError

_MODULES = {
    "seqzoo.data.angles": ["Angles"],
    "seqzoo.data.counts": ["TransitionCounts"],
    "seqzoo.data.covariates": ["Covariates"],
    "seqzoo.data.formulas": ["CovariateTable"],
    "seqzoo.data.multichannel": ["MultichannelSequences"],
    "seqzoo.data.partitions": ["PartitionedPoints"],
    "seqzoo.data.points": ["Points"],
    "seqzoo.data.sequences": ["Sequences"],
    "seqzoo.data.time_series": ["TimeSeries"],
    "seqzoo.models.blocks.clusters": ["Ascent", "ModalClusters"],
    "seqzoo.models.blocks.model": ["VariableBlockHMM"],
    "seqzoo.models.bmc.model": ["BlockMarkovChain"],
    "seqzoo.models.hmm.categorical": ["CategoricalHMM"],
    "seqzoo.models.mixture.model": ["HMMMixture"],
    "seqzoo.models.hmm.model": ["HMM"],
    "seqzoo.models.hmm.toroidal": ["ToroidalHSMM"],
    "seqzoo.models.hmm.dynamics.markov": ["Markov"],
    "seqzoo.models.hmm.dynamics.semi_markov": ["SemiMarkov"],
    "seqzoo.models.hmm.emissions.circular": ["BivariateWrappedCauchy", "VonMises", "WrappedCauchy"],
    "seqzoo.models.hmm.emissions.continuous": ["Gamma", "Normal", "StudentT", "Weibull"],
    "seqzoo.models.hmm.emissions.discrete": [
        "Bernoulli",
        "Categorical",
        "NegativeBinomial",
        "Poisson",
    ],
    "seqzoo.models.hmm.emissions.multivariate": ["MultivariateNormal"],
    "seqzoo.inference.methods.bagging.comparison": ["Comparison"],
    "seqzoo.inference.methods.bagging.results": ["Segmentation"],
    "seqzoo.inference.methods.blocks.modal_clusters": ["Stability"],
    "seqzoo.inference.methods.bmc.suggest_clusters": ["Suggestion"],
    "seqzoo.inference.methods.bmc.kl_difference": ["KLDifference"],
    "seqzoo.inference.methods.bmc.spectrum": ["Spectrum"],
    "seqzoo.inference.analysis.checks": ["Check"],
    "seqzoo.inference.analysis.verdict": ["Verdict"],
    "seqzoo.inference.analysis.decode": ["Decoding"],
    "seqzoo.inference.analysis.forecast": ["Forecast"],
    "seqzoo.inference.evidence": ["Evidence"],
    "seqzoo.inference.results": ["Fit", "Optimum"],
    "seqzoo.inference.select": ["Selection"],
    "arviz_stats.utils": ["ELPDDataLFO", "ELPDDataLOO"],
}
_MODULE_OF = {name: module for module, names in _MODULES.items() for name in names}

# Users' own classes, which have this before their names so that they can never clash with ours.
_OWN = "registered:"
_registered: dict[str, type] = {}


def register(kind: type, name: str) -> None:
    """Let files hold a user's dataclass. A later class takes the name over, as in a notebook."""
    _registered[_OWN + name] = kind


def name_of(value: object) -> str | None:
    """Give the name of a value's class, if it is one of these."""
    kind = type(value)
    if _MODULE_OF.get(kind.__name__) == kind.__module__:
        return kind.__name__
    name = next((name for name, known in _registered.items() if known is kind), None)
    if name is None and any(base.__name__ == "Emission" for base in kind.__mro__):
        raise ValueError(
            f"The family {kind.__name__} cannot be saved until it has a name in files. Call "
            f"seqzoo.emissions.register({kind.__name__})."
        )
    return name


def class_named(name: str) -> Any:
    """Give one of these classes. No other name leads to an import."""
    if name in _registered:
        return _registered[name]
    if name.startswith(_OWN):
        raise UnregisteredError(
            f"it holds the family {name.removeprefix(_OWN)!r}. Define that class, and pass it to "
            "seqzoo.emissions.register, before loading"
        )
    if name not in _MODULE_OF:
        raise IncompatibleError(f"it holds a {name!r}, a class that this version does not know")
    return getattr(importlib.import_module(_MODULE_OF[name]), name)
