"""Six models for ``calibration``, which put every family under both dynamics.

Each has four families side by side as channels, since every model must be compiled. Every prior
whose default is scaled to the values is replaced. The others, such as those of angles and of the
chain's coefficients, are the defaults.
"""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import seqzoo as sz
from seqzoo import emissions
from seqzoo.dynamics import Markov, SemiMarkov

N_SERIES, N_STEPS = 3, 14

type Case = tuple[sz.HMM, dict[str, Any]]


def template(model: sz.HMM) -> sz.TimeSeries:
    """Give short series for a model's columns. Only values that start a lag are ever used."""
    rng, n = np.random.default_rng(0), N_SERIES * N_STEPS
    table = pd.DataFrame(
        {name: rng.normal(size=n) for name in ("normal", "t", "u", "v")}
        | {name: rng.gamma(2, size=n) for name in ("gamma", "weibull")}
        | {name: rng.poisson(3, n) for name in ("poisson", "negbin")}
        | {name: rng.uniform(-3, 3, n) for name in ("mises", "cauchy", "a", "b")}
        | {"bernoulli": rng.integers(2, size=n), "categorical": rng.integers(3, size=n)}
    )
    return sz.TimeSeries(
        table[np.hstack(list(model.emission))],
        covariates={"x": rng.normal(0.5, 1, n)},
        series=np.arange(N_SERIES).repeat(N_STEPS),
    )


def around(median: float) -> Any:
    return pm.LogNormal.dist(np.log(median), 0.5)


def normal(*sds: float) -> Any:
    """Give a prior around zero, with one standard deviation or one for each term."""
    return pm.Normal.dist(0, np.squeeze(sds))


def covariances() -> Any:
    return pm.Wishart.dist(nu=6, V=np.eye(2) / 6)


def markov_real() -> Case:
    channels = {
        "normal": emissions.Normal("~ x", lags=1, shared=["sd"]),
        "t": emissions.StudentT(),
        ("u", "v"): emissions.MultivariateNormal(),
        "bernoulli": emissions.Bernoulli("~ x"),
    }
    return sz.HMM(2, channels, Markov(initial="stationary")), {
        "normal_mean_coef": normal(1, 0.5, 0.3),
        "normal_sd": around(1),
        "t_location": normal(1),
        "t_scale": around(1),
        "t_df": around(5),
        "u_v_mean": normal(1),
        "u_v_covariance": covariances(),
        "bernoulli_probability_coef": normal(1),
    }


def markov_positive() -> Case:
    channels = {
        "gamma": emissions.Gamma(zero_mass=True),
        "weibull": emissions.Weibull("~ x"),
        "poisson": emissions.Poisson(lags=1),
        "negbin": emissions.NegativeBinomial(zero_mass=True),
    }
    return sz.HMM(2, channels, Markov("~ x")), {
        "gamma_mean": around(2),
        "gamma_sd": around(1),
        "weibull_scale_coef": normal(0.5, 0.3),
        "weibull_shape": around(2),
        "poisson_rate_coef": normal(0.7, 0.25),
        "negbin_mean": around(5),
        "negbin_shape": around(3),
    }


def markov_circular() -> Case:
    channels = {
        "categorical": emissions.Categorical(),
        "mises": emissions.VonMises("~ x"),
        "cauchy": emissions.WrappedCauchy(),
        ("a", "b"): emissions.BivariateWrappedCauchy(lags=1),
    }
    return sz.HMM(2, channels, Markov()), {"mises_mean_coef": normal(0.3), "mises_kappa": around(2)}


def semi_markov_real() -> Case:
    channels = {
        "normal": emissions.Normal(),
        "t": emissions.StudentT("~ x", shared=["df", "x"]),
        ("u", "v"): emissions.MultivariateNormal(lags=1),
        "bernoulli": emissions.Bernoulli(),
    }
    return sz.HMM(2, channels, SemiMarkov("~ x", max_dwell=8)), {
        "normal_mean": normal(1),
        "normal_sd": around(1),
        "t_location_coef": normal(1, 0.5),
        "t_scale": around(1),
        "t_df": around(5),
        "u_v_mean_coef": normal(1, 0.3, 0.3),
        "u_v_covariance": covariances(),
    }


def semi_markov_positive() -> Case:
    channels = {
        "gamma": emissions.Gamma(),
        "weibull": emissions.Weibull(lags=1, shared=["shape"], zero_mass=True),
        "poisson": emissions.Poisson(zero_mass=True),
        "negbin": emissions.NegativeBinomial("~ x"),
    }
    return sz.HMM(3, channels, SemiMarkov(initial="stationary", dwell="gamma", max_dwell=8)), {
        "dwell_shape": around(2),
        "dwell_scale": around(2),
        "gamma_mean": around(2),
        "gamma_sd": around(1),
        "weibull_scale_coef": normal(0.5, 0.25, 0.3),
        "weibull_shape": around(2),
        "poisson_rate": around(4),
        "negbin_mean_coef": normal(1, 0.3),
        "negbin_shape": around(3),
    }


def semi_markov_circular() -> Case:
    channels = {
        "categorical": emissions.Categorical("~ x"),
        "mises": emissions.VonMises(),
        "cauchy": emissions.WrappedCauchy(lags=2),
        ("a", "b"): emissions.BivariateWrappedCauchy(),
    }
    return sz.HMM(2, channels, SemiMarkov(dwell="negative-binomial", max_dwell=8)), {
        "dwell_mean": around(4),
        "dwell_shape": around(3),
        "categorical_probability_coef": normal(1),
        "mises_kappa": around(2),
        "cauchy_ar": normal(0.3),
    }


CASES = (
    markov_real,
    markov_positive,
    markov_circular,
    semi_markov_real,
    semi_markov_positive,
    semi_markov_circular,
)
