"""What every generative model provides, and all that the shared inference relies on."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from seqzoo.arguments import Seed, one_of
from seqzoo.arrays import Floats, Ints
from seqzoo.models.layout import Layout, Params, ParamsLike

if TYPE_CHECKING:
    import pymc as pm

type Priors = Mapping[str, Any] | None


@dataclass(frozen=True)
class Memberships:
    """The posterior probabilities of one labelling, such as the states or the clusters.

    Attributes
    ----------
    probabilities : (rows, labels) array
    weights : (rows,) array, optional
    kinds : sequence, optional
        One per label. Only labels of the same kind can trade places.
    inner : tuple of str
        For each label, the labelling nested in it, if there is one.
    name : str
        How messages refer to a label.
    """

    probabilities: Floats
    weights: Floats | None = None
    kinds: Sequence[Hashable] | None = None
    inner: tuple[str, ...] = ()
    name: str = "state {}"

    @functools.cached_property
    def weighted(self) -> Floats:
        """Give the probabilities times the weights of their rows."""
        return self._weigh(self.probabilities)

    @property
    def sizes(self) -> Floats:
        """Give the expected weight of each label."""
        return self.weighted.sum(axis=0)

    def entropy(self) -> float:
        """Sum the entropies of the rows."""
        return float(self._weigh(special.entr(self.probabilities)).sum())

    def distance(self, other: Floats) -> float:
        """Give the share of the weight that other probabilities assign differently."""
        return float(self._weigh(np.abs(self.probabilities - other)).sum() / 2 / self.sizes.sum())

    def _weigh(self, rows: Floats) -> Floats:
        return rows if self.weights is None else rows * self.weights[:, None]


@dataclass(frozen=True)
class Evaluation:
    """What one pass over the data says about one set of parameters.

    Attributes
    ----------
    log_likelihood : (units,) array
        That of each independent unit of the data.
    memberships : mapping
        By labelling. The first is the main one, which ``predict`` decodes.
    weights : (units,) array, optional
    """

    log_likelihood: Floats
    memberships: Mapping[str, Memberships]
    weights: Floats | None = None

    @property
    def terms(self) -> Floats:
        """Give each unit's weighted log-likelihood. One of no weight adds nothing."""
        if self.weights is None:
            return self.log_likelihood
        return self.weights * np.where(self.weights > 0, self.log_likelihood, 0.0)

    @property
    def main(self) -> Memberships:
        """Give the main labelling."""
        return next(iter(self.memberships.values()))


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
        return float(self.evaluate(*self.read(params, data)).terms.sum())

    @abstractmethod
    def simulate(self, params: ParamsLike, size: Any, *, seed: Seed = None) -> Any:
        """Draw a data set."""

    @abstractmethod
    def to_pymc(self, data: Any, *, priors: Priors = None) -> "pm.Model":
        """Build the PyMC model. ``priors`` maps parameter names to unnamed distributions."""

    def read(self, params: ParamsLike, data: Any) -> tuple[Params, Data]:
        """Check parameters and data together."""
        data = self.read_data(data)
        return self.read_params(params, data), data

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
    def membership_table(self, probabilities: Floats, data: Data) -> pd.DataFrame:
        """Label the probabilities of the main labelling. The columns' name says what they are."""

    def predict_proba(self, params: Params, data: Data) -> pd.DataFrame:
        """Give the posterior probabilities of what ``predict`` decodes."""
        evaluation = self.evaluate(self.decodable(params, data), data)
        return self.membership_table(evaluation.main.probabilities, data)

    def predict(self, params: Params, data: Data, method: str | None) -> pd.Series:
        """Decode what the model is for, by ``method`` or else as its paper does."""
        one_of("method", method or "marginal", ["marginal"])
        table = self.predict_proba(params, data)
        return pd.Series(table.to_numpy().argmax(axis=1), table.index, name=table.columns.name)

    def decodable(self, params: Params, data: Data) -> Params:
        """Give parameters under which all of the data are possible."""
        return params

    def permute(self, params: Params, orders: Mapping[str, Ints], layout: Layout) -> Params:
        """Renumber each labelling, so that its old label ``orders[labelling][k]`` becomes ``k``."""
        return layout.permute(params, orders)

    @abstractmethod
    def replicate(self, params: Params, data: Data, rng: np.random.Generator) -> Data:
        """Draw a data set with the lengths, covariates and gaps of ``data``."""

    def resample(self, data: Data, rng: np.random.Generator) -> Data:
        """Draw the data's independent units with replacement."""
        raise ValueError(f'{type(self).__name__} has only the bootstrap method="parametric".')

    @abstractmethod
    def interior(self, params: Params, data: Data) -> Params:
        """Move an estimate a little off the boundary, where neither EM nor NUTS can start."""

    def restart(self, params: Params, data: Data) -> Params:
        """Give the point from which EM fits a bootstrap replicate."""
        return self.interior(params, data)

    @abstractmethod
    def count_parameters(self, data: Data) -> int:
        """Count the free parameters."""

    @abstractmethod
    def count_observations(self, data: Data) -> float:
        """Give the sample size in the BIC."""

    def criteria(self, params: Params, data: Data, evaluation: Evaluation) -> dict[str, float]:
        """Give the BIC, and the ICL, which adds twice the entropy of the memberships."""
        penalty = self.count_parameters(data) * np.log(self.count_observations(data))
        bic = float(penalty - 2 * evaluation.terms.sum())
        return {"bic": bic, "icl": bic + 2 * evaluation.main.entropy()}

    def sampler_defaults(self) -> dict[str, Any]:
        """Give the keywords of ``pm.sample`` that suit this model's posterior."""
        return {}
