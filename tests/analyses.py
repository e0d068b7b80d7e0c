"""Classic analyses by other packages, as seqzoo's models, data and parameters."""

import json
from typing import NamedTuple

import numpy as np
import pandas as pd

import seqzoo as sz
from seqzoo import emissions
from seqzoo.dynamics import Markov, SemiMarkov
from tests import shared

STATIONARY = Markov(initial="stationary")


class Analysis(NamedTuple):
    model: sz.HMM
    data: object
    params: dict
    #: All that the peer reported.
    peer: dict


def renamed(params, **names):
    """``new="old"`` moves the peer's parameter to our name for it."""
    return params | {new: params[old] for new, old in names.items()}


def earthquakes(name, table, params):
    family, data = emissions.Poisson(), table["count"]
    if "negbin" in name:
        family = emissions.NegativeBinomial()
    if "trend" in name:
        family, data = emissions.Poisson("~ I((year - 1953) / 50)"), table
        params = renamed(params, rate_coef="log_rate_coef")
    chain = Markov() if "free" in name else STATIONARY
    return sz.HMM(len(params["transition"]), family, chain), data, params


def geyser(name, table, params):
    chain = Markov() if "free" in name else STATIONARY
    return sz.HMM(len(params["mean"]), emissions.Normal(), chain), table["waiting"], params


def eustock(name, table, params):
    return sz.HMM(len(params["mean"]), emissions.MultivariateNormal()), table, params


def speed(name, table, params):
    if name == "rt_as_one_series":
        return sz.HMM(2, emissions.Normal()), table["rt"], params
    data = sz.TimeSeries(
        table[["rt", "correct"]], covariates=table[["pacc"]], series=table["series"]
    )
    rt = emissions.Normal("~ pacc" if "mean_coef" in params else None)
    chain = Markov("~ pacc", covariate_lag=1) if "covariate" in name else Markov()
    params = {f"rt_{key}": value for key, value in params.items()} | params
    model = sz.HMM(2, {"rt": rt, "correct": emissions.Bernoulli()}, chain)
    return model, data, renamed(params, correct_probability="p_correct")


def elk(name, table, params):
    data = sz.TimeSeries(table[["step", "angle"]], covariates=table, series=table["id"])
    step = emissions.Gamma if "gamma" in name else emissions.Weibull
    angle = emissions.VonMises() if "vonmises" in name else emissions.WrappedCauchy()
    chain = Markov("~ dist_water_z")
    if "covariate" not in name:
        chain = STATIONARY if "stationary" in name else Markov()
        odds = np.exp(params["transition_coef"])[:, :, 0]
        params = params | {"transition": odds / odds.sum(axis=1, keepdims=True)}
    params = {f"angle_{key}": value for key, value in params.items()} | params
    model = sz.HMM(len(params["initial"]), {"step": step(zero_mass=True), "angle": angle}, chain)
    return model, data, renamed(params, step_zero_mass="zero_mass")


def fedfunds(name, table, params):
    formula, lags = {"mean": (None, 0), "ar1": (None, 1), "ar1_covariates": ("~ ogap + inf", 1)}[
        name
    ]
    model = sz.HMM(2, emissions.Normal(formula, lags=lags, shared=["sd"]), STATIONARY)
    data = table[["fedfunds", "ogap", "inf"]][3:] if formula else table["fedfunds"]
    coefficients = np.array(params["coef"])
    if formula:  # Stata puts the lag before the covariates.
        coefficients = coefficients[:, [0, 2, 3, 1]]
    return model, data, params | {"mean": coefficients[:, 0], "mean_coef": coefficients}


def cows(name, table, params):
    allowed = np.array(params["jump"]) > 0
    chain = SemiMarkov(dwell="gamma", max_dwell=1200, initial=[1, 0, 0], allowed=allowed)
    data = sz.TimeSeries(table["activity"], series=table["id"])
    return sz.HMM(3, emissions.Normal(), chain), data, renamed(params, omega="jump")


def nonverbal(name, table, params):
    data = sz.TimeSeries(table.drop(columns="id"), series=table["id"])
    first, second = 1 / (1 + np.exp(-np.array(params["leave_logit"])))
    ours = {f"{channel}_probability": rows for channel, rows in params["emission"].items()}
    ours["transition"] = [[1 - first, first], [second, 1 - second]]
    return sz.HMM(2, emissions.Categorical(), STATIONARY), data, ours


NAMES = {
    earthquakes: [
        *("poisson2_stationary", "poisson3_stationary", "poisson2_free", "poisson3_free"),
        *("negbin2_stationary", "poisson2_trend_stationary"),
    ],
    geyser: ["normal2_free", "normal2_stationary", "normal3_free", "normal3_stationary"],
    eustock: ["mvnormal2_free", "mvnormal3_free"],
    speed: [
        *("two_channels_fixed_point", "two_channels", "transition_covariate"),
        *("transition_and_mean_covariate", "rt_as_one_series"),
    ],
    elk: [
        *("gamma_vonmises2_covariate", "gamma_vonmises3_covariate", "gamma_vonmises2_stationary"),
        *("gamma_wrappedcauchy2", "weibull_wrappedcauchy2"),
    ],
    fedfunds: ["mean", "ar1", "ar1_covariates"],
    cows: ["hsmm3_gamma"],
    nonverbal: ["pooled"],
}
ALL = [f"{source.__name__}/{name}" for source, names in NAMES.items() for name in names]


def table_of(source):
    return pd.read_csv(shared.path(f"analyses/{source}.csv"))


def analysis(key):
    source, name = key.split("/")
    models = json.loads(shared.path(f"analyses/{source}.json").read_text())["models"]
    (peer,) = [model for model in models if model["id"] == name]
    (translate,) = [function for function in NAMES if function.__name__ == source]
    return Analysis(*translate(name, table_of(source), peer["params"]), peer)
