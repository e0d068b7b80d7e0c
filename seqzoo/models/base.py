"""What every generative model provides, and all that the shared inference relies on."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from seqzoo.arguments import Seed
from seqzoo.arrays import Floats
from seqzoo.models.layout import Layout, Params, ParamsLike

if TYPE_CHECKING:
    import pymc as pm

type Priors = Mapping[str, Any] | None


@dataclass(frozen=True)
class Evaluation:
    """What one pass over the data says about one set of parameters.

    Attributes
    ----------
    log_likelihood : (units,) array
        A term for each independent unit of the data.
    memberships : mapping
        For each labelling, such as ``"state"``, the posterior weights (rows, labels).
    """

    log_likelihood: Floats
    memberships: Mapping[str, Floats]


class Model[Data](ABC):
    """A small, immutable specification of a model. Its parameters live outside it.

    Analysts call ``log_likelihood``, ``simulate`` and ``to_pymc``, which check their input. The
    other methods serve ``seqzoo.inference``, and trust what ``read_data`` and ``read_params``
    returned.
    """

    #: The name of the observed variable in the PyMC model.
    observed_name: ClassVar[str]
    #: The information criteria that ``criteria`` gives.
    criterion_names: ClassVar[tuple[str, ...]] = ("bic", "icl")

    def log_likelihood(self, params: ParamsLike, data: Any) -> float:
        """Give the log-likelihood with the hidden states summed out; -inf if it is zero."""
        data = self.read_data(data)
        return float(self.evaluate(self.read_params(params, data), data).log_likelihood.sum())

    @abstractmethod
    def simulate(self, params: ParamsLike, size: Any, *, seed: Seed = None) -> Any:
        """Draw a data set."""

    @abstractmethod
    def to_pymc(self, data: Any, *, priors: Priors = None) -> "pm.Model":
        """Build the PyMC model. ``priors`` maps parameter names to unnamed distributions."""

    @abstractmethod
    def read_data(self, data: Any, fitted: Data | None = None) -> Data:
        """Put data in its container, lined up with the ``fitted`` data if that is given."""

    @abstractmethod
    def read_params(self, params: ParamsLike, data: Data) -> Params:
        """Check a user's parameters and copy them to plain arrays."""

    @abstractmethod
    def check_estimable(self, data: Data) -> None:
        """Raise ``ValueError`` if the data cannot determine the parameters."""

    @abstractmethod
    def layout(self, data: Data) -> Layout:
        """Describe the parameters."""

    @abstractmethod
    def units(self, data: Data) -> pd.Index:
        """Label the terms of the log-likelihood. The index's name is their dimension."""

    @abstractmethod
    def evaluate(self, params: Params, data: Data) -> Evaluation:
        """Run the recursion once."""

    @abstractmethod
    def predict(self, params: Params, data: Data, method: str | None) -> pd.Series:
        """Decode what the model is for, by ``method`` or else as its paper does."""

    @abstractmethod
    def predict_proba(self, params: Params, data: Data) -> pd.DataFrame:
        """Give the posterior probabilities of what ``predict`` decodes."""

    @abstractmethod
    def replicate(self, params: Params, data: Data, rng: np.random.Generator) -> Data:
        """Draw a data set with the lengths, covariates and gaps of ``data``."""

    @abstractmethod
    def interior(self, params: Params, data: Data) -> Params:
        """Move an estimate a little off the boundary, where neither EM nor NUTS can start."""

    @abstractmethod
    def count_parameters(self, data: Data) -> int:
        """Count the free parameters."""

    @abstractmethod
    def count_observations(self, data: Data) -> float:
        """Give the sample size in the BIC."""

    def criteria(self, params: Params, data: Data, evaluation: Evaluation) -> dict[str, float]:
        """Give the BIC, and the ICL, which adds twice the entropy of the memberships."""
        penalty = self.count_parameters(data) * np.log(self.count_observations(data))
        bic = float(penalty - 2 * evaluation.log_likelihood.sum())
        entropy = sum(special.entr(weights).sum() for weights in evaluation.memberships.values())
        return {"bic": bic, "icl": bic + 2 * float(entropy)}

    def sampler_defaults(self) -> dict[str, Any]:
        """Give the keywords of ``pm.sample`` that suit this model's posterior."""
        return {}
