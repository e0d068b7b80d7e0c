"""The only classes that a saved file can make, under the names that files know them by.

These names, and the fields of the classes, are part of the format. Changing one needs a new format
version, with a step in ``files.MIGRATIONS``.
"""

import importlib
from typing import Any

_MODULES = {
    "seqzoo.data.angles": ["Angles"],
    "seqzoo.data.counts": ["TransitionCounts"],
    "seqzoo.data.covariates": ["Covariates"],
    "seqzoo.data.partitions": ["PartitionedPoints"],
    "seqzoo.data.points": ["Points"],
    "seqzoo.data.sequences": ["Sequences"],
    "seqzoo.models.blocks.clusters": ["Ascent", "ModalClusters"],
    "seqzoo.models.blocks.model": ["VariableBlockHMM"],
    "seqzoo.models.bmc.model": ["BlockMarkovChain"],
    "seqzoo.models.categorical.hmm": ["CategoricalHMM"],
    "seqzoo.models.categorical.mixture": ["HMMMixture"],
    "seqzoo.models.toroidal.model": ["ToroidalHSMM"],
    "seqzoo.inference.bagging.comparing": ["Comparison"],
    "seqzoo.inference.bagging.results": ["Segmentation"],
    "seqzoo.inference.blocks.clustering": ["Stability"],
    "seqzoo.inference.bmc.checks": ["Suggestion"],
    "seqzoo.inference.bmc.comparing": ["KLDifference"],
    "seqzoo.inference.bmc.spectrum": ["Spectrum"],
    "seqzoo.inference.checks.predictive": ["Check"],
    "seqzoo.inference.checks.verdicts": ["Verdict"],
    "seqzoo.inference.decoding": ["Decoding"],
    "seqzoo.inference.forecasting": ["Forecast"],
    "seqzoo.inference.results": ["Fit", "Optimum"],
    "seqzoo.inference.selection": ["Selection"],
    "arviz_stats.utils": ["ELPDDataLFO", "ELPDDataLOO"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}


def name_of(value: object) -> str | None:
    """Give the name of a value's class, if it is one of these."""
    kind = type(value)
    return kind.__name__ if _HOMES.get(kind.__name__) == kind.__module__ else None


def class_named(name: str) -> Any:
    """Give one of these classes; ``KeyError`` for any other name."""
    return getattr(importlib.import_module(_HOMES[name]), name)
