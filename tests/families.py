"""Every family with the parameters of two states, and a family of a user's own."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

import seqzoo as sz
from seqzoo import emissions
from seqzoo.dynamics import Markov, SemiMarkov


@dataclass(frozen=True)
class Beta(emissions.Emission):
    """Shares, with no more than a family must give."""

    domain = emissions.Domain.UNIT
    parameters: ClassVar = {"mean": emissions.Interval(0, 1), "precision": emissions.Positive()}
    location = "mean"

    def shapes(self, params):
        return params["mean"] * params["precision"], (1 - params["mean"]) * params["precision"]

    def log_density(self, values, params):
        a, b = self.shapes(params)
        return (a - 1) * np.log(values) + (b - 1) * np.log1p(-values) - special.betaln(a, b)

    def draw(self, params, rng):
        return rng.beta(*self.shapes(params)).clip(1e-300, 1 - 1e-16)

    def distribution(self, params):
        import pymc as pm  # noqa: PLC0415

        return pm.Beta.dist(*self.shapes(params))


emissions.register(Beta)

TWO_STATES = {
    emissions.Normal: {"mean": [10.0, 16.0], "sd": [1.0, 2.0]},
    emissions.StudentT: {"location": [0.0, 5.0], "scale": [1.0, 0.7], "df": [4.0, 3.0]},
    emissions.MultivariateNormal: {
        "mean": [[0.0, 10.0], [3.0, 6.0]],
        "covariance": [[[1.0, 0.6], [0.6, 2.0]], [[0.5, -0.3], [-0.3, 1.0]]],
    },
    emissions.Gamma: {"mean": [0.5, 4.0], "sd": [0.4, 1.5]},
    emissions.Weibull: {"scale": [0.5, 5.0], "shape": [1.2, 3.0]},
    emissions.Poisson: {"rate": [2.0, 9.0]},
    emissions.NegativeBinomial: {"mean": [3.0, 25.0], "shape": [2.0, 6.0]},
    emissions.Bernoulli: {"probability": [0.07, 0.9]},
    emissions.Categorical: {"probability": [[0.8, 0.15, 0.05], [0.05, 0.25, 0.7]]},
    emissions.VonMises: {"mean": [3.0, 0.2], "kappa": [3.0, 5.0]},
    emissions.WrappedCauchy: {"mean": [3.0, 0.2], "rho": [0.7, 0.8]},
    emissions.BivariateWrappedCauchy: {
        "mu": [[3.0, 1.0], [0.0, -2.0]],
        "kappa": [[0.7, 0.6], [0.8, 0.7]],
        "rho": [0.4, -0.3],
    },
    Beta: {"mean": [0.2, 0.7], "precision": [12.0, 9.0]},
}
CHAINS = {
    Markov(): {"initial": [0.5, 0.5], "transition": [[0.94, 0.06], [0.1, 0.9]]},
    SemiMarkov(max_dwell=40): {
        "initial": [0.5, 0.5],
        "omega": [[0, 1], [1, 0]],
        "beta": [[-3.5, 0.06], [-3.0, 0.1]],
    },
}


def simulated(family, chain, size=600, seed=0):
    """A model, its parameters, and data from them."""
    model, params = sz.HMM(2, family(), chain), TWO_STATES[family] | CHAINS[chain]
    return model, params, model.simulate(params, size, seed=seed)
