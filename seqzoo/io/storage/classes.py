"""The only classes that a saved file can make, under the names that files know them by.

These names, and the fields of the classes, are part of the format. Changing one needs a new format
version, with a step in ``migrations.MIGRATIONS``.
"""

import importlib
from typing import Any

from seqzoo.io.storage.errors import IncompatibleError

_MODULES = {
    "seqzoo.data.angles": ["Angles"],
    "seqzoo.data.counts": ["TransitionCounts"],
    "seqzoo.data.covariates": ["Covariates"],
    "seqzoo.data.multichannel": ["MultichannelSequences"],
    "seqzoo.data.partitions": ["PartitionedPoints"],
    "seqzoo.data.points": ["Points"],
    "seqzoo.data.sequences": ["Sequences"],
    "seqzoo.models.blocks.clusters": ["Ascent", "ModalClusters"],
    "seqzoo.models.blocks.model": ["VariableBlockHMM"],
    "seqzoo.models.bmc.model": ["BlockMarkovChain"],
    "seqzoo.models.hmm.categorical": ["CategoricalHMM"],
    "seqzoo.models.mixture.model": ["HMMMixture"],
    "seqzoo.models.hmm.model": ["ToroidalHSMM"],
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
    "seqzoo.inference.results": ["Fit", "Optimum"],
    "seqzoo.inference.select": ["Selection"],
    "arviz_stats.utils": ["ELPDDataLFO", "ELPDDataLOO"],
}
_MODULE_OF = {name: module for module, names in _MODULES.items() for name in names}


def name_of(value: object) -> str | None:
    """Give the name of a value's class, if it is one of these."""
    kind = type(value)
    return kind.__name__ if _MODULE_OF.get(kind.__name__) == kind.__module__ else None


def class_named(name: str) -> Any:
    """Give one of these classes. No other name leads to an import."""
    if name not in _MODULE_OF:
        raise IncompatibleError(f"it holds a {name!r}, a class that this version does not know")
    return getattr(importlib.import_module(_MODULE_OF[name]), name)
