"""Find hidden structure in sequences, and say how sure the finding is.

Every generative model is fitted three ways, with results that line up parameter by parameter::

    fit = seqzoo.fit(model, data, seed=1)  # the paper's EM
    boot = seqzoo.bootstrap(fit, seed=1)  # its sampling distribution
    post = seqzoo.sample(fit, seed=1)  # the posterior, for ArviZ
    seqzoo.summary(fit, bootstrap=boot, posterior=post)
"""

import importlib
from typing import TYPE_CHECKING, Any

from seqzoo import dynamics, emissions
from seqzoo.data import (
    Angles,
    MultichannelSequences,
    Points,
    Sequences,
    TimeSeries,
    TransitionCounts,
)
from seqzoo.data.dask_counts import count_transitions
from seqzoo.data.partitions import PartitionedPoints
from seqzoo.data.tracks import steps_and_angles
from seqzoo.exceptions import SeqzooWarning
from seqzoo.inference.analysis.checks import Check, check, predictive
from seqzoo.inference.analysis.decode import Decoding, decode
from seqzoo.inference.analysis.forecast import Forecast, forecast
from seqzoo.inference.analysis.loo import log_likelihood
from seqzoo.inference.analysis.residuals import residuals
from seqzoo.inference.analysis.summary import derived, summary
from seqzoo.inference.analysis.verdict import Verdict, verdict
from seqzoo.inference.bootstrap import bootstrap
from seqzoo.inference.fit import fit
from seqzoo.inference.mcmc import sample, sample_prior
from seqzoo.inference.methods.bagging.comparison import Comparison, compare_segmentations
from seqzoo.inference.methods.bagging.results import Segmentation
from seqzoo.inference.methods.bagging.segmentation import bagging, bagging_states
from seqzoo.inference.methods.blocks.modal_clusters import Stability, modal_clusters, stability
from seqzoo.inference.methods.blocks.search import search_blocks
from seqzoo.inference.methods.dbhc.search import dbhc
from seqzoo.inference.results import Fit, Optimum
from seqzoo.inference.select import Selection, select
from seqzoo.io.readers.angles import read_angles
from seqzoo.io.readers.points import read_points
from seqzoo.io.readers.sequences import read_sequences
from seqzoo.io.readers.series import read_series
from seqzoo.io.storage.files import load, save
from seqzoo.models.blocks.clusters import ModalClusters
from seqzoo.models.blocks.model import VariableBlockHMM
from seqzoo.models.bmc.model import BlockMarkovChain
from seqzoo.models.hmm.categorical import CategoricalHMM
from seqzoo.models.hmm.model import HMM
from seqzoo.models.hmm.toroidal import ToroidalHSMM
from seqzoo.models.mixture.model import HMMMixture
from seqzoo.settings import import_lock, own_settings
from seqzoo.version import __version__ as __version__

if TYPE_CHECKING:
    from seqzoo import bmc, datasets, plots
    from seqzoo.inference.analysis.leave_future_out import leave_future_out
    from seqzoo.inference.evidence import Evidence, evidence
    from seqzoo.inference.own.paths import draw_paths
    from seqzoo.inference.own.relabel import relabel
    from seqzoo.models.pymc.channels import Channels
    from seqzoo.models.pymc.distributions import HiddenMarkov, HiddenSemiMarkov
    from seqzoo.models.pymc.wrapped_cauchy import BivariateWrappedCauchy
    from seqzoo.plots.report import report

__all__ = [
    "HMM",
    "Angles",
    "BivariateWrappedCauchy",
    "BlockMarkovChain",
    "CategoricalHMM",
    "Channels",
    "Check",
    "Comparison",
    "Decoding",
    "Evidence",
    "Fit",
    "Forecast",
    "HMMMixture",
    "HiddenMarkov",
    "HiddenSemiMarkov",
    "ModalClusters",
    "MultichannelSequences",
    "Optimum",
    "PartitionedPoints",
    "Points",
    "Segmentation",
    "Selection",
    "Sequences",
    "SeqzooWarning",
    "Stability",
    "TimeSeries",
    "ToroidalHSMM",
    "TransitionCounts",
    "VariableBlockHMM",
    "Verdict",
    "bagging",
    "bagging_states",
    "bmc",
    "bootstrap",
    "check",
    "compare_segmentations",
    "count_transitions",
    "datasets",
    "dbhc",
    "decode",
    "derived",
    "draw_paths",
    "dynamics",
    "emissions",
    "evidence",
    "fit",
    "forecast",
    "leave_future_out",
    "load",
    "log_likelihood",
    "modal_clusters",
    "plots",
    "predictive",
    "read_angles",
    "read_points",
    "read_sequences",
    "read_series",
    "relabel",
    "report",
    "residuals",
    "sample",
    "sample_prior",
    "save",
    "search_blocks",
    "select",
    "stability",
    "steps_and_angles",
    "summary",
    "verdict",
]

# PyMC, matplotlib and scikit-learn take seconds to import, so what needs them loads on first use.
_LAZY = {
    "BivariateWrappedCauchy": "seqzoo.models.pymc.wrapped_cauchy",
    "Channels": "seqzoo.models.pymc.channels",
    "Evidence": "seqzoo.inference.evidence",
    "evidence": "seqzoo.inference.evidence",
    "HiddenMarkov": "seqzoo.models.pymc.distributions",
    "HiddenSemiMarkov": "seqzoo.models.pymc.distributions",
    "relabel": "seqzoo.inference.own.relabel",
    "report": "seqzoo.plots.report",
    "draw_paths": "seqzoo.inference.own.paths",
    "leave_future_out": "seqzoo.inference.analysis.leave_future_out",
}


def __getattr__(name: str) -> Any:
    if name in ("bmc", "datasets", "plots"):
        with own_settings, import_lock:
            return importlib.import_module(f"seqzoo.{name}")
    if name in _LAZY:
        with own_settings, import_lock:
            return getattr(importlib.import_module(_LAZY[name]), name)
    raise AttributeError(f"module 'seqzoo' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
