"""An observed hidden chain in a user's PyMC model, evaluated at the draws of its posterior."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pymc.pytensorf import compile as compile_function
from pymc.pytensorf import extract_obs_data
from pytensor.graph import ancestors, clone_replace

from seqzoo.arguments import listed, whole_number
from seqzoo.arrays import Bools, Floats
from seqzoo.models.parameters import Params
from seqzoo.models.pymc.hidden_chain import ChainInputs, HiddenChainRV
from seqzoo.models.pymc.ops import UNCOMPILED
from seqzoo.models.pymc.priors import inline, rewritten


class PointFunction:
    """Evaluates expressions of a model at values of its free variables, and of ``extra`` inputs.

    By default nothing is compiled, which would take longer than thousands of draws.
    """

    def __init__(
        self,
        model: pm.Model,
        outputs: Sequence[Any],
        extra: Sequence[Any] = (),
        compile_kwargs: dict[str, Any] | None = None,
    ) -> None:
        data = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        needed = [rv for rv in ancestors(outputs, blockers=model.basic_RVs) if rv in model.free_RVs]
        self._dtypes = {rv.name: rv.dtype for rv in needed}
        inputs = [rv.type(rv.name) for rv in needed]
        # In one go: a first replacement would copy the other variables, to be drawn afresh.
        outputs = clone_replace(list(outputs), data | dict(zip(needed, inputs, strict=True)))
        self._function = compile_function(
            [*inputs, *extra],
            outputs if compile_kwargs else rewritten(list(outputs), inline),
            on_unused_input="ignore",
            **(compile_kwargs or {"mode": UNCOMPILED}),
        )

    @property
    def names(self) -> list[str]:
        """Name the free variables on which the expressions depend."""
        return list(self._dtypes)

    def __call__(self, point: Params, *extra: Any) -> list[np.ndarray]:
        if absent := [name for name in self._dtypes if name not in point]:
            raise ValueError(f"The posterior lacks {listed(absent)}, on which the model depends.")
        values = [np.asarray(point[name], dtype) for name, dtype in self._dtypes.items()]
        with np.errstate(all="ignore"):
            return [np.array(output, order="C") for output in self._function(*values, *extra)]


class Posterior:
    """The draws of a model's free variables, chain after chain."""

    def __init__(self, result: Any, model: pm.Model) -> None:
        group = result.get("posterior", result) if isinstance(result, xr.DataTree) else result
        group = group.to_dataset() if isinstance(group, xr.DataTree) else group
        if not isinstance(group, xr.Dataset) or not all(map(group.sizes.get, ("chain", "draw"))):
            raise ValueError(
                "With a PyMC model, pass the result of pm.sample, or a group of it that has both "
                "chains and draws. To keep to one chain, select it as a list: sel(chain=[0])."
            )
        self.group = group
        self.shape = group.sizes["chain"], group.sizes["draw"]
        self._model = model
        self._arrays = {
            rv.name: _as_in_model(group[rv.name], model).to_numpy()
            for rv in model.free_RVs
            if rv.name in group
        }

    def points(self, at_most: int | None = None) -> list[Params]:
        """Give every draw, or some that are evenly spaced."""
        n_draws = self.shape[0] * self.shape[1]
        n_kept = n_draws if at_most is None else min(n_draws, whole_number("n", at_most))
        places = [divmod(i * n_draws // n_kept, self.shape[1]) for i in range(n_kept)]
        return [{name: array[place] for name, array in self._arrays.items()} for place in places]

    @property
    def dims(self) -> dict[str, list[Hashable]]:
        """Give the axes of each free variable in a draw."""
        variables = {name: _as_in_model(self.group[name], self._model) for name in self._arrays}
        return {name: list(variable.dims[2:]) for name, variable in variables.items()}

    @property
    def coords(self) -> dict[str, Any]:
        """Give the labels of the chains and the draws."""
        return {dim: self.group[dim].to_numpy() for dim in ("chain", "draw")}


def _as_in_model(draws: xr.DataArray, model: pm.Model) -> xr.DataArray:
    """Put a variable's axes, and their labels, in the model's order."""
    name = str(draws.name)
    if len(set(draws.dims)) < draws.ndim:
        raise ValueError(
            f"{name!r} has a dimension twice. Give a transition matrix two, such as "
            '("state", "next_state").'
        )
    given = model.named_vars_to_dims.get(name) or ()
    is_named = len(given) == draws.ndim - 2 and set(given) <= set(draws.dims)
    draws = draws.transpose("chain", "draw", *(given if is_named else [...]))
    for dim in given if is_named else ():
        labels, found = model.coords.get(dim), draws.indexes.get(dim)
        if labels is None or found is None or list(found) == list(labels):
            continue
        places = found.get_indexer_for(pd.Index(labels, tupleize_cols=False))
        if len(places) == len(labels) and (places >= 0).all():
            draws = draws.isel({dim: places})
        elif len(found) != len(labels) or (places >= 0).any():
            raise ValueError(
                f"The posterior's {name!r} is labelled {listed(found)} along {dim!r}, but the "
                f"model has {listed(labels)}."
            )
    return draws


class ObservedChain:
    """One ``HiddenMarkov`` or ``HiddenSemiMarkov`` variable, with the model's current data.

    Its arrays have one axis for the series, whatever the variable's batch axes.
    """

    def __init__(
        self, model: pm.Model, variable: Any, compile_kwargs: dict[str, Any] | None = None
    ) -> None:
        self.model, self.variable, self.name = model, variable, variable.name
        op = variable.owner.op
        self.dynamics = op.dynamics
        self.inputs = ChainInputs.split(variable.owner.inputs, op.dynamics)
        value = model.rvs_to_values[variable]
        self.values = extract_obs_data(value)
        #: The batch axes and the steps.
        self.shape = self.values.shape[: variable.ndim - op.ndim_supp + 1]
        outputs = op.kernel_inputs(value, variable.owner.inputs)
        self._function = PointFunction(model, outputs, compile_kwargs=compile_kwargs)
        #: The free variables on which it depends.
        self.parents = self._function.names

    def kernel_inputs(self, point: Params) -> list[np.ndarray]:
        """Give the parameters, the log densities (series, steps, states) and the lengths."""
        inputs = self._function(point)
        for name, rows in zip(self.dynamics.parameters[:2], inputs, strict=False):
            if not np.allclose(rows.sum(axis=-1), 1, atol=1e-5):
                raise ValueError(f"The {name} probabilities of {self.name!r} do not sum to 1.")
        impossible = ~np.isfinite(inputs[-2].max(axis=-1)) & self.is_step
        if impossible.any():
            place = self.index[int(impossible.argmax())]
            raise ValueError(
                f"No state of {self.name!r} gives a finite density to its value at {place}. Check "
                "the emission's support: pm.VonMises, for one, needs angles from -pi to pi."
            )
        return inputs

    def smooth(self, inputs: Sequence[np.ndarray]) -> tuple[Floats, Floats]:
        """Give each series' log-likelihood, and the probabilities (series, steps, states)."""
        *tensors, lengths = inputs
        arrays = [np.asarray(tensor, float) for tensor in tensors]
        values, *_, probabilities = self.dynamics.likelihood.kernel(*arrays, lengths)
        if not np.isfinite(values).all():
            raise ValueError(f"No path of {self.name!r} could have given its data, under a draw.")
        return values, probabilities

    @functools.cached_property
    def is_step(self) -> Bools:
        """Mark the steps (series, steps) that are not padding."""
        (lengths,) = PointFunction(self.model, [self.inputs.lengths])({})
        lengths = np.where(lengths < 0, self.shape[-1], lengths)
        within = np.arange(self.shape[-1]) < lengths[..., None]
        return np.broadcast_to(within, self.shape).reshape(-1, self.shape[-1])

    @functools.cached_property
    def is_observed(self) -> Bools:
        """Mark the steps (series, steps) that have a value."""
        (mask,) = PointFunction(self.model, [self.inputs.mask])({})
        has_value = ~np.isnan(self.values.reshape(*self.shape, -1)).all(axis=-1)
        return self.is_step & (mask & has_value).reshape(self.is_step.shape)

    @property
    def axes(self) -> dict[str, pd.Index]:
        """Name and label each of the variable's axes, as PyMC does."""
        given = self.model.named_vars_to_dims.get(self.name) or [None] * self.values.ndim
        axes = {}
        for i, (dim, size) in enumerate(zip(given, self.values.shape, strict=True)):
            labels = self.model.coords.get(dim)
            name = dim or f"{self.name}_dim_{i}"
            axes[name] = pd.Index(range(size) if labels is None else labels, tupleize_cols=False)
        return axes

    @property
    def step_axes(self) -> dict[str, pd.Index]:
        """Give those of the batch and the steps."""
        return dict(list(self.axes.items())[: len(self.shape)])

    @property
    def index(self) -> pd.Index:
        """Label every step of every series, padding included."""
        axes = self.step_axes
        index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
        return index if len(axes) > 1 else index.get_level_values(0)


def observed_chains(model: pm.Model, name: str | None = None) -> list[Any]:
    """List a model's observed hidden chains, or just the one that is named."""
    hidden = {rv.name: rv for rv in model.observed_RVs if isinstance(rv.owner.op, HiddenChainRV)}
    if not hidden:
        raise ValueError(
            "The model observes no HiddenMarkov or HiddenSemiMarkov variable. For one of "
            "seqzoo's own models, pass the Fit and the result of seqzoo.sample."
        )
    if name is not None and name not in hidden:
        raise ValueError(
            f"name must be one of the model's observed hidden chains ({listed(hidden)}), "
            f"not {name!r}."
        )
    return [rv for key, rv in hidden.items() if name in (None, key)]


def observed_chain(
    model: pm.Model, name: str | None, compile_kwargs: dict[str, Any] | None = None
) -> ObservedChain:
    """Give a model's only observed hidden chain, or the one that is named."""
    variable, *others = observed_chains(model, name)
    if others:
        names = listed([rv.name for rv in (variable, *others)])
        raise ValueError(f"name must be one of the model's observed hidden chains ({names}).")
    return ObservedChain(model, variable, compile_kwargs)
