"""Hand-written PyMC models, against Stan and hmmTMB, and before and after ``relabel``.

python -m benchmarks.own_models [basketball] [nonverbal] [switching]
"""

import json
import sys
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import seqzoo as sz
from benchmarks.measuring import FIRST_SEED
from tests import shared

QUIET: dict[str, Any] = {"random_seed": FIRST_SEED, "quiet": True}


def analysis(name: str) -> tuple[pd.DataFrame, dict[str, Any]]:
    models = json.loads(shared.path(f"analyses/{name}.json").read_text())["models"]
    return pd.read_csv(shared.path(f"analyses/{name}.csv")), {m["id"]: m["params"] for m in models}


def basketball() -> None:
    """Sample the two models of a drive to the hoop that posteriordb has reference draws for."""
    table, references = analysis("basketball")
    transforms = pm.distributions.transforms
    for name, reference in references.items():
        is_exponential = name == "exponential"
        values = table if is_exponential else np.log(table)
        with pm.Model():
            stay = pm.Beta("stay", 4, 2, shape=2)
            channels = []
            for parameter, column in zip(["phi", "lambda"], values, strict=True):
                quartiles = values[column].quantile([0.25, 0.75]).to_numpy()
                level = pm.Normal(
                    parameter,
                    [0, 3],
                    default_transform=transforms.log if is_exponential else None,
                    transform=transforms.ordered,
                    initval=1 / quartiles[::-1] if is_exponential else quartiles,
                )
                law = pm.Exponential.dist(level) if is_exponential else pm.Normal.dist(level, 0.1)
                channels.append(law)
            transition = pt.where(np.eye(2), stay[:, None], 1 - stay[:, None])
            emission = sz.Channels.dist(channels)
            sz.HiddenMarkov("y", [0.5, 0.5], transition, emission, observed=values)
            posterior = pm.sample(2000, chains=4, compile_kwargs={"jitter_rvs": set()}, **QUIET)
        found = az.summary(posterior, var_names=["stay", "phi", "lambda"], round_to="none")
        sds = np.array(reference["posterior_sd"])
        shifts = (found["mean"] - reference["posterior_mean"]).abs() / sds
        ratios = found["sd"] / sds
        print(
            f"basketball, {name}: means within {shifts.max():.3f} sd of Stan's, and sds "
            f"{ratios.min():.3f} to {ratios.max():.3f} of them",
            flush=True,
        )


def nonverbal() -> None:
    """Give couples random leaving logits, under exchangeable priors and eight jittered chains."""
    table, references = analysis("nonverbal")
    columns = table.columns.drop("id")
    codes = table[columns].to_numpy().reshape(table["id"].nunique(), -1, len(columns)) - 1
    with pm.Model(coords={"state": [0, 1], "couple": table["id"].unique()}) as model:
        typical = pm.Normal("leave_logit", -2, 2, dims="state")
        spread = pm.HalfNormal("random_sd", 1, dims="state")
        leave = pm.math.sigmoid(typical + spread * pm.Normal("z", dims=("couple", "state")))
        rows = leave[:, None, :, None]
        channels = []
        for column in columns:
            model.add_coord(f"{column}_level", np.unique(table[column]))
            flat = np.ones(table[column].nunique())
            chances = pm.Dirichlet(column, flat, dims=("state", f"{column}_level"))
            channels.append(pm.Categorical.dist(chances))
        stationary = leave[:, ::-1] / leave.sum(axis=1, keepdims=True)
        transition = pt.where(np.eye(2), 1 - rows, rows)
        sz.HiddenMarkov("y", stationary, transition, sz.Channels.dist(channels), observed=codes)
        switched = pm.sample(500, tune=400, chains=8, target_accept=0.9, **QUIET)
        posterior = report("nonverbal", switched)
    draws = posterior["posterior"].to_dataset()
    # hmmTMB's first state is the one in which the patient is silent.
    order = np.argsort(-draws["p_vocalizing"].mean(("chain", "draw"))[:, 0].to_numpy())
    for name in ("leave_logit", "random_sd"):
        bounds = draws[name].quantile([0.05, 0.95], ("chain", "draw")).to_numpy()[:, order].T
        peer = np.round(references["random_transitions"][name], 3)
        print(f"  {name}: 90% intervals {bounds.round(3).tolist()}, and hmmTMB {peer.tolist()}")


def switching() -> None:
    """Run eight jittered chains on six simulated series, each with its own means."""
    rng = np.random.default_rng(FIRST_SEED)
    states = np.cumsum(rng.random((6, 120)) < 0.1, axis=1) % 2
    y = rng.normal(np.take_along_axis(rng.normal([-1.5, 1.5], 0.3, (6, 2)), states, axis=1), 1)
    for varying in ("nothing", "transitions", "means"):
        with pm.Model(coords={"series": range(6), "state": [0, 1]}):
            logits = pm.Normal("leave_logit", -2, 1.5, dims="state")
            means = pm.Normal("mean", 0, 3, dims="state")
            if varying != "nothing":
                offsets = pm.HalfNormal("spread", 0.5) * pm.Normal("z", dims=("series", "state"))
                if varying == "means":
                    means += offsets[:, None]
                else:
                    logits += offsets[:, None]
            leave = pm.math.sigmoid(logits)[..., None]
            emission = pm.Normal.dist(means, pm.HalfNormal("sd", 2, dims="state"))
            transition = pt.where(np.eye(2), 1 - leave, leave)
            sz.HiddenMarkov("y", [0.5, 0.5], transition, emission, observed=y)
            report(f"random effects on {varying}", pm.sample(chains=8, **QUIET))


def report(name: str, switched: Any) -> Any:
    """Relabel under the model in context, and print the worst R-hats."""
    posterior = sz.relabel(switched, progress=False)
    before, after = (az.summary(each, round_to="none")["r_hat"] for each in (switched, posterior))
    print(
        f"{name}: the worst R-hat is {before.max():.2f}, and after relabel {after.max():.3f}, "
        f"for {after.idxmax()}",
        flush=True,
    )
    return posterior


if __name__ == "__main__":
    for study in (basketball, nonverbal, switching):
        if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
            study()
