"""Models written by hand in PyMC, as a user would, that have a built-in counterpart."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import seqzoo as sz
from tests.analyses import analysis, table_of

ELK = "elk/gamma_vonmises2_covariate"


def elk():
    """moveHMM's model of four elk, and its estimate as values of the model's free variables.

    ``y`` has dims ``(series, step, channel)``, and is padded with NaN. ``analysis(ELK)`` gives the
    built-in model. The priors are the same for both states.
    """
    table = table_of("elk")
    tracks = [track for _, track in table.groupby("id", sort=False)]
    lengths = [len(track) for track in tracks]
    y = np.full((len(tracks), max(lengths), 2), np.nan)
    water = np.zeros(y.shape[:2])
    for s, track in enumerate(tracks):
        y[s, : len(track)] = track[["step", "angle"]]
        water[s, : len(track)] = track["dist_water_z"]

    coords = {
        "series": table["id"].unique(),
        "step": range(max(lengths)),
        "channel": ["step", "angle"],
        "state": [0, 1],
    }
    with pm.Model(coords=coords) as model:
        initial = pm.Dirichlet("initial", np.ones(2), dims="state")
        intercept = pm.Normal("leave_intercept", -1.5, 1.5, dims="state")
        slope = pm.Normal("leave_slope", 0, 1, dims="state")
        leave = pm.math.sigmoid(intercept + slope * water[..., None])[..., None]
        transition = pt.where(np.eye(2, dtype=bool), 1 - leave, leave)
        step = pm.HurdleGamma.dist(
            psi=1 - pm.Beta("zero_mass", 1, 50, dims="state"),
            mu=pm.LogNormal("step_mean", 0, 1.5, dims="state"),
            sigma=pm.LogNormal("step_sd", 0, 1.5, dims="state"),
        )
        angle = pm.VonMises.dist(
            mu=pm.VonMises("angle_mean", 0, 0.01, dims="state"),
            kappa=pm.HalfNormal("kappa", 2, dims="state"),
        )
        sz.HiddenMarkov(
            "y",
            initial,
            transition,
            sz.Channels.dist([step, angle]),
            observed=y,
            lengths=lengths,
            dims=("series", "step", "channel"),
        )

    estimate = analysis(ELK).peer["params"]
    names = ["initial", "zero_mass", "step_mean", "step_sd", "angle_mean", "kappa"]
    values = {name: np.array(estimate[name]) for name in names}
    leaving = np.array(estimate["transition_coef"])[[0, 1], [1, 0]]
    return model, values | {"leave_intercept": leaving[:, 0], "leave_slope": leaving[:, 1]}
