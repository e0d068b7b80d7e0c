"""Find hidden structure in sequences, and say how sure the finding is.

Every generative model is fitted three ways, with results that line up parameter by parameter::

    fit = seqzoo.fit(model, data, seed=1)  # the paper's EM
    boot = seqzoo.bootstrap(fit, seed=1)  # its sampling distribution
    post = seqzoo.sample(fit, seed=1)  # the posterior, for ArviZ
    seqzoo.summary(fit, bootstrap=boot, posterior=post)
"""

import importlib
from typing import TYPE_CHECKING, Any

from seqzoo.data import Angles, Points, Sequences, TransitionCounts
from seqzoo.data.counting import count_transitions
from seqzoo.data.files.angles import read_angles
from seqzoo.data.files.points import read_points
from seqzoo.data.files.sequences import read_sequences
from seqzoo.data.partitions import PartitionedPoints
from seqzoo.exceptions import SeqzooWarning
from seqzoo.inference import categorical as _categorical  # noqa: F401 (registers its EM steps)
from seqzoo.inference import toroidal as _toroidal  # noqa: F401 (registers its EM steps)
from seqzoo.inference.bagging.comparing import Comparison, compare_segmentations
from seqzoo.inference.bagging.results import Segmentation
from seqzoo.inference.bagging.segmenting import bagging, bagging_states
from seqzoo.inference.blocks import steps as _blocks  # noqa: F401 (registers its EM steps)
from seqzoo.inference.blocks.clustering import Stability, modal_clusters, stability
from seqzoo.inference.blocks.search import search_blocks
from seqzoo.inference.bmc import steps as _bmc  # noqa: F401 (registers its steps)
from seqzoo.inference.checks.pointwise import log_likelihood
from seqzoo.inference.checks.predictive import Check, check, predictive
from seqzoo.inference.checks.residuals import residuals
from seqzoo.inference.checks.verdicts import Verdict, verdict
from seqzoo.inference.dbhc.search import dbhc
from seqzoo.inference.decoding import Decoding, decode
from seqzoo.inference.fitting import fit
from seqzoo.inference.forecasting import Forecast, forecast
from seqzoo.inference.resampling import bootstrap
from seqzoo.inference.results import Fit, Optimum
from seqzoo.inference.sampling import sample, sample_prior
from seqzoo.inference.selection import Selection, select
from seqzoo.inference.storage.files import load, save
from seqzoo.inference.tabulating import derived, summary
from seqzoo.models.blocks import VariableBlockHMM
from seqzoo.models.blocks.clusters import ModalClusters
from seqzoo.models.bmc import BlockMarkovChain
from seqzoo.models.categorical import CategoricalHMM, HMMMixture
from seqzoo.models.toroidal import ToroidalHSMM
from seqzoo.version import __version__ as __version__

if TYPE_CHECKING:
    from seqzoo import bmc, datasets, plots
    from seqzoo.inference.checks.future import leave_future_out
    from seqzoo.inference.paths import draw_paths
    from seqzoo.models.graphs.hidden import HiddenMarkov, HiddenSemiMarkov
    from seqzoo.models.graphs.wrapped_cauchy import BivariateWrappedCauchy
    from seqzoo.plots.report import report

__all__ = [
    "Angles",
    "BivariateWrappedCauchy",
    "BlockMarkovChain",
    "CategoricalHMM",
    "Check",
    "Comparison",
    "Decoding",
    "Fit",
    "Forecast",
    "HMMMixture",
    "HiddenMarkov",
    "HiddenSemiMarkov",
    "ModalClusters",
    "Optimum",
    "PartitionedPoints",
    "Points",
    "Segmentation",
    "Selection",
    "Sequences",
    "SeqzooWarning",
    "Stability",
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
    "report",
    "residuals",
    "sample",
    "sample_prior",
    "save",
    "search_blocks",
    "select",
    "stability",
    "summary",
    "verdict",
]

# PyMC, matplotlib and scikit-learn take seconds to import, so what needs them loads on first use.
_LAZY = {
    "BivariateWrappedCauchy": "seqzoo.models.graphs.wrapped_cauchy",
    "HiddenMarkov": "seqzoo.models.graphs.hidden",
    "HiddenSemiMarkov": "seqzoo.models.graphs.hidden",
    "report": "seqzoo.plots.report",
    "draw_paths": "seqzoo.inference.paths",
    "leave_future_out": "seqzoo.inference.checks.future",
}


def __getattr__(name: str) -> Any:
    if name in ("bmc", "datasets", "plots"):
        return importlib.import_module(f"seqzoo.{name}")
    if name in _LAZY:
        return getattr(importlib.import_module(_LAZY[name]), name)
    raise AttributeError(f"module 'seqzoo' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
