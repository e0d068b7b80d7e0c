"""The density and gradient of the two hidden chains: the numba Op against JAX, on the CPU."""

import functools
from collections.abc import Callable, Iterator

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import seqzoo as sz
from benchmarks.measuring import Row, seconds

N_STATES, N_AGES = 3, 30
SHAPES = [(1, 10_000), (100, 100)]


def model(shape: tuple[int, int], is_semi_markov: bool) -> pm.Model:
    rng = np.random.default_rng(0)
    means = 2.0 * np.arange(N_STATES)
    y = rng.normal(rng.choice(means, (shape[0], shape[1] // 10)).repeat(10, axis=1))
    with pm.Model() as graph:
        initial = pm.Dirichlet("initial", np.ones(N_STATES))
        transition = pm.Dirichlet("transition", 1 + np.eye(N_STATES))
        emission = pm.Normal.dist(pm.Normal("mean", means, 1), 1)
        if is_semi_markov:
            hazard = pm.Beta("hazard", 1, 9, shape=(N_STATES, N_AGES))
            sz.HiddenSemiMarkov("y", initial, transition, hazard, emission, observed=y)
        else:
            sz.HiddenMarkov("y", initial, transition, emission, observed=y)
    return graph


def in_numba(graph: pm.Model, point: list[np.ndarray]) -> Callable[[], list[np.ndarray]]:
    logp = graph.logp()
    outputs = [logp, *pt.grad(logp, graph.value_vars)]
    return functools.partial(pm.compile(graph.value_vars, outputs, mode="NUMBA"), *point)


def in_jax(graph: pm.Model, point: list[np.ndarray]) -> Callable[[], list[np.ndarray]]:
    """Differentiate the density as NumPyro and BlackJAX do."""
    import jax
    from pymc.sampling.jax import get_jaxified_logp

    function = jax.jit(jax.value_and_grad(get_jaxified_logp(graph)))

    def call() -> list[np.ndarray]:
        logp, gradient = jax.block_until_ready(function(point))
        return [logp, *gradient]

    return call


def gradients() -> Iterator[Row]:
    for name, is_semi_markov in [("HiddenMarkov", False), ("HiddenSemiMarkov", True)]:
        for shape in SHAPES:
            graph = model(shape, is_semi_markov)
            point = list(graph.initial_point().values())
            ours, theirs = in_numba(graph, point), in_jax(graph, point)
            for mine, other in zip(ours(), theirs(), strict=True):
                np.testing.assert_allclose(mine, other, rtol=1e-8, atol=1e-8)
            taken = seconds({"numba": ours, "JAX": theirs}, rounds=5)
            measure = f"{name} gradient, {shape[0]} series of {shape[1]:,} steps"
            yield Row(measure, "seqzoo in JAX", taken["numba"], taken["JAX"])
