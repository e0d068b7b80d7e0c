"""Small simulated data sets with known parameters."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import seqzoo as sz

# For tests whose data call for these warnings, but which are about something else.
MISFITTED = pytest.mark.filterwarnings("ignore:The residuals have autocorrelation")
UNDETERMINED = pytest.mark.filterwarnings("ignore:The data leave .* undetermined")

TWO_REGIMES = {
    "initial": [0.5, 0.5],
    "omega": [[0, 1], [1, 0]],
    "beta": [[-4.0, 0.15, 0.6], [-2.2, 0.0, -0.5]],
    "mu": [[0.5, -1.0], [2.5, 2.0]],
    "kappa": [[0.7, 0.8], [0.75, 0.6]],
    "rho": [0.4, -0.3],
}
THREE_REGIMES = {
    "initial": [0.2, 0.3, 0.5],
    "omega": [[0, 0.7, 0.3], [0.4, 0, 0.6], [0.5, 0.5, 0]],
    "beta": [[-3.5, 0.1, 0.5], [-2.5, 0.05, -0.4], [-1.8, 0.0, 0.0]],
    "mu": [[3.1, 0.0], [-1.0, 2.0], [1.0, -2.0]],
    "kappa": [[0.8, 0.7], [0.7, 0.8], [0.8, 0.8]],
    "rho": [0.3, -0.4, 0.5],
}


def buoy_table(params=TWO_REGIMES, n=600, *, seed=0, **settings):
    """A table of wind, wave, speed and the true state."""
    speed = pd.DataFrame({"speed": np.random.default_rng(seed).normal(size=n)})
    model = sz.ToroidalHSMM(len(params["rho"]), **settings)
    data, states = model.simulate(params, n, seed=seed + 1, covariates=speed, return_states=True)
    return speed.assign(wind=data.values[:, 0], wave=data.values[:, 1], state=states)


def angles_of(table, **options):
    return sz.Angles(table[["wind", "wave"]], covariates=table[["speed"]], **options)


STICKY = {
    "initial": [0.7, 0.3],
    "transition": [[0.93, 0.07], [0.15, 0.85]],
    "emission": [[0.8, 0.15, 0.05], [0.05, 0.25, 0.7]],
}
RESTLESS = {
    "initial": [0.4, 0.6],
    "transition": [[0.3, 0.7], [0.9, 0.1]],
    "emission": [[0.1, 0.85, 0.05], [0.75, 0.05, 0.2]],
}


def mixture_of(*hmms, **membership):
    """The parameters of a mixture, from those of its HMMs."""
    named = {f"{name}_{k}": value for k, hmm in enumerate(hmms) for name, value in hmm.items()}
    return membership | named


def letters(data):
    """Simulated sequences as lists of letters."""
    names = np.array([*"abcdefghijkl", None], object)
    return [list(names[part]) for part in np.split(data.codes, data.bounds[1:-1])]


TWO_BLOCKS = {
    "initial": [0.75, 0.25],
    "mean_0": [[0.0, 0.0], [4.0, 3.0]],
    "covariance_0": [[[1.0, 0.5], [0.5, 1.0]], [[0.6, -0.2], [-0.2, 1.2]]],
    "transition_1": [[0.7, 0.25, 0.05], [0.2, 0.3, 0.5]],
    "mean_1": [[0.0], [6.0], [-7.0]],
    "covariance_1": [[[1.0]], [[0.5]], [[1.5]]],
}


def known(model, params, data, *, max_iter=0):
    """A fit whose estimate is the given parameters, or a few iterations on from them."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sz.SeqzooWarning)  # Tiny data leave states empty.
        return sz.fit(model, data, init=params, max_iter=max_iter)


def fake_posterior(fit, *, offset=0.0, divergent=0):
    """Normal draws around a toroidal estimate, with one chain of rho[1] moved by ``offset``."""
    rng, layout = np.random.default_rng(0), fit.model.layout(fit.data)
    draws = {n: v + rng.normal(0, 0.1, (4, 500, *v.shape)) for n, v in fit.arrays().items()}
    draws["rho"][0, :, 1] += offset
    diverging = (("chain", "draw"), np.arange(2000).reshape(4, 500) < divergent)
    posterior = layout.dataset(draws, leading=("chain", "draw"))
    return xr.DataTree.from_dict(
        {"posterior": posterior, "sample_stats": xr.Dataset({"diverging": diverging})}
    )
