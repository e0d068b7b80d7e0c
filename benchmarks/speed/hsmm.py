"""The HSMM's log density and gradient against ``pytensor.scan``."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import seqzoo as sz
from benchmarks.measuring import Row, race
from benchmarks.toroidal_ancona import MODEL, ancona


def compile_all(data: sz.Angles) -> dict[str, Callable[..., Any]]:
    """Compile the Op and the same sparse recursion as scans, from the same six inputs."""
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt

    from seqzoo.models.hmm.graph import data_arrays, log_likelihood

    design, layout = MODEL.design(data), MODEL.layout(data)
    inputs = [pt.tensor(name, shape=layout.shape(name)) for name in layout.dims]
    initial, omega, beta, mu, kappa, rho = inputs
    states = sz.BivariateWrappedCauchy.dist(mu, kappa, rho)
    emission = pt.exp(pm.logp(states, data.values[:, None]))
    by_time, by_age = design.chain.matrix @ beta.T, beta[:, 1:2] * np.arange(0.5, MODEL.max_dwell)
    start = pt.zeros((MODEL.n_states, MODEL.max_dwell))[:, 0].set(initial * emission[0])

    def scanned(rates: Callable[[Any, Any], Any], by_time: Any, by_age: Any) -> Any:
        def step(now: Any, density: Any, mass: Any, by_age: Any, omega: Any) -> tuple[Any, Any]:
            staying = mass * pt.exp(-rates(now[:, None], by_age))
            entries = (mass - staying).sum(axis=1) @ omega
            moved = pt.concatenate([entries[:, None], staying[:, :-1]], axis=1)
            moved = moved[:, -1].inc(staying[:, -1]) * density[:, None]
            return moved / moved.sum(), pt.log(moved.sum())

        _, steps = pytensor.scan(
            step,
            sequences=[by_time[1:], emission[1:]],
            outputs_info=[start / start.sum(), None],
            non_sequences=[by_age, omega],
            return_updates=False,
        )
        return pt.log(start.sum()) + steps.sum()

    values, *arrays = (pytensor.shared(np.array(a)) for a in (data.values, *data_arrays(design)))
    graphs = {
        "seqzoo": log_likelihood(
            design, dict(zip(layout.dims, inputs, strict=True)), values, arrays
        ),
        "pytensor.scan": scanned(lambda a, b: pt.exp(a + b), by_time, by_age),
        # With the kernel's own saving: exp(eta) as a factor per step times one per age.
        "the scan, factored by hand": scanned(pt.mul, pt.exp(by_time), pt.exp(by_age)),
    }
    return {
        name: pytensor.function(inputs, [value, *pt.grad(value, inputs)], mode="NUMBA")
        for name, value in graphs.items()
    }


def gradients() -> Iterator[Row]:
    data = ancona()
    params = MODEL.interior(sz.fit(MODEL, data, seed=1).arrays(), data)
    functions = compile_all(data)
    ours, *others = (function(*params.values()) for function in functions.values())
    for theirs in others:
        for name, mine, other in zip(["value", *params], ours, theirs, strict=True):
            used = params[name] != 0 if name == "omega" else ...
            np.testing.assert_allclose(mine[used], other[used], rtol=1e-6, atol=1e-6, err_msg=name)
    calls = {name: lambda f=f: f(*params.values()) for name, f in functions.items()}
    yield from race("HSMM log density and gradient, Ancona", calls.pop("seqzoo"), calls)
