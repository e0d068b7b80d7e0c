"""The HSMM's log density and gradient against ``pytensor.scan``; EM's memory and scaling."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

import seqzoo as sz
from benchmarks.measuring import hardware, in_new_process, peak_megabytes, seconds
from benchmarks.toroidal_ancona import MODEL, ancona


def compile_both(data: sz.Angles) -> dict[str, Callable[..., Any]]:
    """Compile the Op and the same sparse recursion as a scan, from the same six inputs."""
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt

    from seqzoo.models.toroidal.graph import ToroidalLikelihood

    design, layout = MODEL.design(data), MODEL.layout(data)
    inputs = [pt.tensor(name, shape=layout.shape(name)) for name in layout.dims]
    initial, omega, beta, mu, kappa, rho = inputs
    states = sz.BivariateWrappedCauchy.dist(mu, kappa, rho)
    emission = pt.exp(pm.logp(states, data.values[:, None]))
    # The scan gets the same saving as the kernel: exp(eta) as a product of two factors.
    by_time, by_age = pt.exp(design.matrix @ beta.T), pt.exp(beta[:, 1:2] * design.ages)

    def step(rate: Any, density: Any, mass: Any, by_age: Any, omega: Any) -> tuple[Any, Any]:
        staying = mass * pt.exp(-rate[:, None] * by_age)
        entries = (mass - staying).sum(axis=1) @ omega
        moved = pt.concatenate([entries[:, None], staying[:, :-1]], axis=1)
        moved = moved[:, -1].inc(staying[:, -1]) * density[:, None]
        return moved / moved.sum(), pt.log(moved.sum())

    start = pt.zeros((MODEL.n_states, MODEL.max_dwell))[:, 0].set(initial * emission[0])
    _, steps = pytensor.scan(
        step,
        sequences=[by_time[1:], emission[1:]],
        outputs_info=[start / start.sum(), None],
        non_sequences=[by_age, omega],
        return_updates=False,
    )
    regressors = design.matrix, design.ages, design.first, design.link
    graphs = {
        "seqzoo": ToroidalLikelihood()(*inputs, data.values, *regressors)[0],
        "scan": pt.log(start.sum()) + steps.sum(),
    }
    return {
        name: pytensor.function(inputs, [value, *pt.grad(value, inputs)], mode="NUMBA")
        for name, value in graphs.items()
    }


def main() -> None:
    print(hardware())
    data = ancona()
    params = MODEL.interior(sz.fit(MODEL, data, seed=1).arrays(), data)
    functions = compile_both(data)
    ours, theirs = (function(*params.values()) for function in functions.values())
    for name, mine, other in zip(["value", *params], ours, theirs, strict=True):
        used = params[name] != 0 if name == "omega" else ...
        np.testing.assert_allclose(mine[used], other[used], rtol=1e-6, atol=1e-6, err_msg=name)
    taken = seconds({n: lambda f=f: f(*params.values()) for n, f in functions.items()})
    print(
        f"Log density and gradient: {taken['seqzoo'] * 1e3:.2f} ms, scan "
        f"{taken['scan'] * 1e3:.1f} ms, ratio {taken['scan'] / taken['seqzoo']:.1f}"
    )

    options = {"init": params, "max_iter": 20, "tol": 0}
    sizes = {"short": data, "long": ancona(10)}
    taken = seconds({n: lambda d=d: sz.fit(MODEL, d, **options) for n, d in sizes.items()}, 3)
    print(
        f"EM iteration: {taken['short'] / 20 * 1e3:.1f} ms; ten times the rows take "
        f"{taken['long'] / taken['short']:.1f} times as long"
    )
    print(f"Peak memory of a default fit: {in_new_process('benchmarks.toroidal_speed', 'fit')} MB")


if __name__ == "__main__":
    if sys.argv[1:] == ["fit"]:
        sz.fit(MODEL, ancona(), seed=1)
        print(round(peak_megabytes()))
    else:
        main()
