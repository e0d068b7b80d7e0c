"""Hash the seeded results of every model and method, to show that a refactoring changed none.

    python -m benchmarks.fingerprints > before.txt    # then again after the change, and diff

It uses only public names, so it runs on any release. Hashes differ between processors. A
sampler rounds differently in the run that compiles it, so run twice and keep the second output.
"""

import dataclasses
import hashlib
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import dask.array
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import sparse

import seqzoo as sz

type Results = Iterator[tuple[str, Any]]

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
TWO_BLOCKS = {
    "initial": [0.75, 0.25],
    "mean_0": [[0.0, 0.0], [4.0, 3.0]],
    "covariance_0": [[[1.0, 0.5], [0.5, 1.0]], [[0.6, -0.2], [-0.2, 1.2]]],
    "transition_1": [[0.7, 0.25, 0.05], [0.2, 0.3, 0.5]],
    "mean_1": [[0.0], [6.0], [-7.0]],
    "covariance_1": [[[1.0]], [[0.5]], [[1.5]]],
}
BLOCKS = [["c", "a"], ["b"]]


def flattened(value: Any) -> Iterator[Any]:
    """Yield every number and label in a result, without the attributes that hold clock times."""
    if isinstance(value, xr.DataTree):
        value = {node.path: node.to_dataset() for node in value.subtree}
    if isinstance(value, xr.DataArray):
        value = value.to_dataset(name="values")
    if isinstance(value, xr.Dataset):
        variables = sorted(value.variables.items(), key=lambda item: str(item[0]))
        value = {name: (variable.dims, variable.to_numpy()) for name, variable in variables}
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, pd.Series | pd.DataFrame):
        value = [*value.axes, value.to_numpy()]
    if isinstance(value, pd.Index):
        value = [list(value.names), value.to_numpy()]
    if sparse.issparse(value):
        value = value.toarray()

    if isinstance(value, Mapping):
        yield from flattened(list(value.items()))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from flattened(item)
    elif isinstance(value, np.ndarray):
        yield value.shape, value.tolist()
    else:
        yield value


def digest(value: Any) -> str:
    return hashlib.sha256(repr(list(flattened(value))).encode()).hexdigest()[:16]


def mixture_data(n_sequences: int, *, with_covariate: bool) -> sz.Sequences:
    params: dict[str, Any] = {}
    for k, hmm in enumerate([STICKY, RESTLESS]):
        params |= {f"{name}_{k}": value for name, value in hmm.items()}
    age = None
    if with_covariate:
        age = {"age": np.random.default_rng(0).normal(size=n_sequences)}
        params["coefficients"] = [[0, -0.5], [0, 1.0]]
    else:
        params["weights"] = [0.6, 0.4]
    return sz.HMMMixture([2, 2]).simulate(params, (n_sequences, 20), seed=0, covariates=age)


def points(n_rows: int) -> sz.Points:
    return sz.VariableBlockHMM(BLOCKS, [2, 3]).simulate(TWO_BLOCKS, n_rows, seed=0)


def chain_data() -> sz.Sequences:
    params = {"assignment": [0] * 8 + [1] * 4, "transition": [[0.7, 0.3], [0.3, 0.7]]}
    return sz.BlockMarkovChain(2).simulate(params, (20, 60), seed=0)


def cases() -> Iterator[tuple[str, Any, Any]]:
    buoy = sz.datasets.simulate_buoy(400, seed=0)
    yield "toroidal", sz.ToroidalHSMM(3, max_dwell=24), buoy
    yield "toroidal, one state", sz.ToroidalHSMM(1), buoy
    yield "toroidal, logit", sz.ToroidalHSMM(2, max_dwell=1, link="logit", covariate_lag=1), buoy
    symbols = sz.CategoricalHMM(2).simulate(STICKY, [1, 2, 200, *[15] * 40], seed=0)
    yield "hmm", sz.CategoricalHMM(2), symbols
    yield "hmm, left to right", sz.CategoricalHMM(3, allowed="left-to-right"), symbols
    yield "mixture", sz.HMMMixture([2, 2]), mixture_data(80, with_covariate=False)
    yield "mixture, covariate", sz.HMMMixture([2, 1, 2]), mixture_data(80, with_covariate=True)
    yield "blocks", sz.VariableBlockHMM(BLOCKS, [2, 3]), points(400)
    yield "blocks, diagonal", sz.VariableBlockHMM(BLOCKS, 3, covariance="diagonal"), points(400)
    yield "chain", sz.BlockMarkovChain(2), chain_data()
    yield "chain, corrected", sz.BlockMarkovChain(3, degree_corrected=True), chain_data()
    yield "chain, order 0", sz.BlockMarkovChain(2, order=0), chain_data()
    yield "chain, order 2", sz.BlockMarkovChain(2, order=2), chain_data()
    yield "chain, counts", sz.BlockMarkovChain(2), chain_data().transitions


def workflow(model: Any, data: Any, *, with_posterior: bool) -> Results:
    fit = sz.fit(model, data, seed=1)
    replicates = sz.bootstrap(fit, 12, seed=1)
    given = {"bootstrap": replicates}
    if with_posterior:
        given["posterior"] = sz.sample(fit, 15, tune=30, chains=2, seed=1, progress=False)
    terms = list(fit.data.covariates.frame) if isinstance(fit.data, sz.Angles) else []
    future = dict.fromkeys(terms, 4.0) or None
    calls = {
        "fit": lambda: (fit, repr(fit), given),
        "predict": lambda: (fit.predict(), fit.predict_proba(), fit.score_samples()),
        "resample": lambda: sz.bootstrap(fit, 4, seed=1, method="resample"),
        "summary": lambda: (sz.summary(fit, **given), sz.derived(fit, **given)),
        "verdict": lambda: sz.verdict(fit, **given),
        "check": lambda: sz.check(fit, replicates, 6, seed=1),
        "predictive": lambda: sz.predictive(fit, n=2, seed=1),
        "residuals": lambda: sz.residuals(fit, seed=1),
        "log_likelihood": lambda: sz.log_likelihood(fit, replicates),
        "by step": lambda: sz.log_likelihood(fit, replicates, unit="step"),
        "decode": lambda: sz.decode(fit, replicates, 3, seed=1),
        "forecast": lambda: sz.forecast(fit, 3, replicates, covariates=future),
    }
    for name, call in calls.items():
        try:
            yield name, call()
        except ValueError as refusal:
            yield name, str(refusal)


def methods() -> Results:
    sequences = mixture_data(60, with_covariate=False)
    yield "select", sz.select([sz.CategoricalHMM(k) for k in (1, 2, 3)], sequences, seed=1)
    yield "dbhc", sz.dbhc(sequences, seed=1, max_clusters=3, max_states=3)
    yield "dbhc, package", sz.dbhc(sequences, seed=1, max_clusters=2, conventions="package")

    model = sz.VariableBlockHMM(BLOCKS, [2, 3])
    fit = sz.fit(model, points(400), seed=1)
    yield "search_blocks", sz.search_blocks(points(300), seed=1, orderings=1, n_states=3)
    yield "modal_clusters", sz.modal_clusters(fit, start="rows", min_size=20)
    yield "stability", sz.stability(fit, sz.bootstrap(fit, 5, seed=1))
    large = points(40_000)
    yield "large table", sz.fit(model, large, seed=1, n_starts=2)
    partitions = dask.array.from_array(large.values, chunks=(15_000, 3))
    fit = sz.fit(sz.VariableBlockHMM([[0, 1], [2]], [2, 3]), partitions, seed=1, n_starts=2)
    yield "partitions", (fit.params, fit.trace, fit.predict())

    series = sz.datasets.simulate_case("S2.H", 900, seed=0)["symbol"]
    segmentation = sz.bagging(series, 3, seed=1, n_replicates=20)
    yield "bagging", (segmentation, segmentation.segments)
    yield "bagging, Voronoi", sz.bagging(series, 3, method="aBVwKM", seed=1, n_replicates=20)
    yield "bagging_states", sz.bagging_states(series, 3, seed=1, n_replicates=10)
    yield "compare", sz.compare_segmentations({"bagging": segmentation, "symbols": series})

    fit = sz.fit(sz.BlockMarkovChain(2), chain_data(), seed=1)
    uniform = sz.bmc.transition_matrix(fit, "uniform")
    yield "orders", (sz.bmc.orders(fit), sz.bmc.order_errors(fit, n=4, seed=1))
    yield "suggest_clusters", sz.bmc.suggest_clusters(fit.data, 4, seed=1)
    yield "spectrum", sz.bmc.spectrum(fit)
    yield "kl_difference", sz.bmc.kl_difference(fit, uniform, chain_data())
    yield "co_clustering", sz.bmc.co_clustering(fit, sz.bootstrap(fit, 5, seed=1))
    yield "sample_prior", sz.sample_prior(fit, 5, seed=1)
    yield "leave_future_out", sz.leave_future_out(fit, 200, start=56, tune=5, seed=1).elpd_i


def distributions() -> Results:
    values = np.random.default_rng(0).normal(size=60)
    with pm.Model() as graph:
        means = pm.Normal("means", [-1, 1], 1)
        chain = {"initial": np.array([0.5, 0.5]), "transition": np.array(STICKY["transition"])}
        sz.HiddenMarkov("y", **chain, emission=pm.Normal.dist(means, 1), observed=values)
    point = graph.initial_point()
    yield "HiddenMarkov", (graph.compile_logp()(point), graph.compile_dlogp()(point))


def main() -> None:
    warnings.simplefilter("ignore")
    sampled = {"toroidal", "hmm", "mixture, covariate", "blocks", "chain, corrected"}
    for case, model, data in cases():
        for name, result in workflow(model, data, with_posterior=case in sampled):
            print(digest(result), f"{case}: {name}", flush=True)
    for name, result in (*methods(), *distributions()):
        print(digest(result), name, flush=True)


if __name__ == "__main__":
    main()
