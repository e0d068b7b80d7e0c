"""The families that the states of an ``HMM`` emit from, and all that it takes to write another."""

from seqzoo.models.covariances import Covariance
from seqzoo.models.hmm.emissions.base import Emission
from seqzoo.models.hmm.emissions.checker import check
from seqzoo.models.hmm.emissions.circular import BivariateWrappedCauchy, VonMises, WrappedCauchy
from seqzoo.models.hmm.emissions.continuous import Gamma, Normal, StudentT, Weibull
from seqzoo.models.hmm.emissions.discrete import Bernoulli, Categorical, NegativeBinomial, Poisson
from seqzoo.models.hmm.emissions.domains import Domain
from seqzoo.models.hmm.emissions.multivariate import MultivariateNormal
from seqzoo.models.hmm.emissions.registry import register
from seqzoo.models.intervals import Interval, Probability
from seqzoo.models.parameters import Parameter
from seqzoo.models.probabilities import Simplex
from seqzoo.models.supports import Circle, Positive, Real

__all__ = [
    "Bernoulli",
    "BivariateWrappedCauchy",
    "Categorical",
    "Circle",
    "Covariance",
    "Domain",
    "Emission",
    "Gamma",
    "Interval",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "Parameter",
    "Poisson",
    "Positive",
    "Probability",
    "Real",
    "Simplex",
    "StudentT",
    "VonMises",
    "Weibull",
    "WrappedCauchy",
    "check",
    "register",
]
