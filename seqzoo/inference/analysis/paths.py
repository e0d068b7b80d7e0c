"""``draw_paths``: the hidden states behind a ``HiddenMarkov`` or ``HiddenSemiMarkov`` variable."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.pytensorf import compile as compile_function
from pymc.pytensorf import extract_obs_data
from pytensor.graph import ancestors, graph_replace

from seqzoo.arguments import Seed, generator, listed
from seqzoo.inference.tasks import progress_bar
from seqzoo.models.pymc.hidden_chain import HiddenChainRV


def draw_paths(
    posterior: Any,
    name: str | None = None,
    *,
    model: pm.Model | None = None,
    seed: Seed = None,
    progress: bool = True,
    compile_kwargs: dict[str, Any] | None = None,
) -> xr.DataArray:
    """Draw one hidden path for each posterior draw, given the observed data.

    Parameters
    ----------
    posterior : DataTree or Dataset
        The result of ``pm.sample``, or its ``posterior`` group.
    name : str, optional
        The observed variable, if the model has several hidden chains.
    model : pm.Model, optional
        By default, the model in context. Its current data are used.
    seed : int or Generator, optional
    progress : bool
    compile_kwargs : dict, optional
        Keywords of ``pytensor.function``.

    Returns
    -------
    DataArray
        States by chain, draw, the variable's batch axes and step; -1 past a series' length.
    """
    model = pm.modelcontext(model)
    rng = generator(seed)
    variable = _find_hidden_chain(model, name)
    op = variable.owner.op
    draws: Any = posterior.get("posterior", posterior)
    value = model.rvs_to_values[variable]
    outputs = op.kernel_inputs(value, variable.owner.inputs)
    data = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    outputs = graph_replace(outputs, data, strict=False)
    needed = [rv for rv in ancestors(outputs, blockers=model.free_RVs) if rv in model.free_RVs]
    if absent := [rv.name for rv in needed if rv.name not in draws]:
        raise ValueError(
            f"The posterior lacks {listed(absent)}, on which {variable.name!r} depends."
        )
    inputs = [rv.type(rv.name) for rv in needed]
    outputs = graph_replace(outputs, dict(zip(needed, inputs, strict=True)))
    function = compile_function(inputs, outputs, on_unused_input="ignore", **(compile_kwargs or {}))

    n_batch_dims = variable.ndim - op.ndim_supp
    path_shape = extract_obs_data(value).shape[: n_batch_dims + 1]
    arrays = [draws[rv.name].transpose("chain", "draw", ...).to_numpy() for rv in needed]
    n_chains = draws.sizes["chain"]
    n_draws = draws.sizes["draw"]
    paths = np.empty((n_chains, n_draws, *path_shape), np.int16)
    with progress_bar("Paths", n_chains * n_draws, progress) as advance:
        for index in np.ndindex(n_chains, n_draws):
            point = [array[index] for array in arrays]
            kernel_inputs = [np.array(output, order="C") for output in function(*point)]
            paths[index] = op.dynamics.draw(*kernel_inputs, rng).reshape(path_shape)
            advance(1)

    given_dims = model.named_vars_to_dims.get(variable.name) or [None] * len(path_shape)
    dims = [given_dims[i] or f"{variable.name}_dim_{i}" for i in range(len(path_shape))]
    coords = {dim: list(model.coords[dim]) for dim in dims if model.coords.get(dim) is not None}
    coords |= {dim: list(draws[dim].to_numpy()) for dim in ("chain", "draw")}
    return xr.DataArray(paths, coords, ("chain", "draw", *dims), name=f"{variable.name}_state")


def _find_hidden_chain(model: pm.Model, name: str | None) -> Any:
    hidden = {rv.name: rv for rv in model.observed_RVs if isinstance(rv.owner.op, HiddenChainRV)}
    if name is None and len(hidden) == 1:
        (name,) = hidden
    if name not in hidden:
        raise ValueError(
            f"name must be one of the model's observed hidden chains ({listed(hidden)}), "
            f"not {name!r}."
        )
    return hidden[name]
