"""The evidence of a block chain, by bridge sampling over its partitions."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from seqzoo.inference.bridge import LogMass, bridge
from seqzoo.models.bmc.evidence import evidence_ratios
from seqzoo.models.bmc.observed import Observed

if TYPE_CHECKING:
    import pymc as pm


def log_evidence(
    graph: "pm.Model", posterior: xr.Dataset, data: Observed, rng: np.random.Generator
) -> LogMass:
    """Give the log marginal likelihood under the priors of ``graph``, and its Monte Carlo error.

    It counts all numberings of the clusters, and is exact for one cluster. The error cannot allow
    for a mode that no chain visited.
    """
    return bridge(*evidence_ratios(graph, posterior, data, rng))
